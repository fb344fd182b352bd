//! `cargo xtask test`.

use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result};
use clap::Args;
use xshell::{Shell, cmd};

use crate::cargo::{debug_build, scratch};
use crate::ebpf::{self, Toolchain};
use crate::kernel_tests::KernelTests;
use crate::system::{self, Need, program};
use crate::vm::Kernel;

/// The end-to-end tests check remark against these independent tools.
const TOOLS: [Need; 11] = [
    program("ip", "iproute2"),
    program("ethtool", "ethtool"),
    program("nft", "nftables"),
    program("ping", "iputils-ping"),
    program("bpftool", "bpftool"),
    program("setpriv", "util-linux"),
    program("script", "bsdutils"),
    program("tmux", "tmux"),
    program("systemd-analyze", "systemd"),
    program("man", "man-db"),
    // The Debian package depends on it, and dpkg fetches nothing.
    program("pgrep", "procps"),
];

/// Parts of test names. These run only under `cargo xtask soak`, `cluster` and `targets`.
const SOAK: &str = "soak::";
const CLUSTER: &str = "kubernetes::apart::";
pub const TARGETS: &str = "targets::";
/// Emulation cannot carry their load.
const FULL_SPEED: &str = "full_speed";
/// Their load is light, but emulation cannot keep its pace.
const REAL_TIME: &str = "real_time";
/// They need the modules or the NIC of the VM.
const ONLY_IN_THE_VM: &str = "modules::";
/// They send no traffic and measure no time, so they can run beside others.
const QUIET: &[&str] = &["bpf::", "agreement::", "simulator::"];
/// What a rebuilt eBPF object is tested by.
const ABOUT_THE_PROGRAMS: &[&str] =
    &["bpf::", "agreement::", "marking::", "max_price::", "packets::"];
/// What runs on arm64: the programs under its verifier and compiler, and the daemon's work there.
const CORE: &[&str] =
    &["bpf::fixtures::", "marking::a_passing", "lifecycle::", "gateway::", STATIC];
/// They need a static binary, whose build takes minutes.
const STATIC: &str = "static_binary::";
/// The kernel tests of `--quick`, less those that take long.
const QUICK: &[&str] = &["bpf::", "compatibility::"];
const LONG: &[&str] = &["stay_small", FULL_SPEED];

/// Cargo's flags for all the suites, and for the end-to-end tests alone.
const ALL_SUITES: &str = "";
const END_TO_END: &str = "--package remark-tests";

#[derive(Args)]
pub struct Arguments {
    /// For the everyday loop: the lints, the unit tests and the shortest kernel tests, on a debug build
    #[arg(long, conflicts_with_all = ["vm", "filters"])]
    quick: bool,

    /// Run the kernel tests in QEMU on each of Debian's kernels, and not on this machine's
    #[arg(long)]
    vm: bool,

    /// The kernels of --vm
    #[arg(long, requires = "vm", value_delimiter = ',', default_value = "6.1,6.12,newest,arm64")]
    kernel: Vec<Kernel>,

    /// Run only the kernel tests whose names contain one of these
    filters: Vec<String>,
}

pub fn run(shell: &Shell, arguments: &Arguments) -> Result<()> {
    system::install(shell, &TOOLS)?;
    if arguments.quick {
        return quick(shell);
    }
    if arguments.filters.is_empty() && !arguments.vm {
        return everything(shell);
    }
    let out_of_reach = if arguments.vm { &[FULL_SPEED, REAL_TIME][..] } else { &[ONLY_IN_THE_VM] };
    let is_wanted = |name: &str| {
        (arguments.filters.is_empty() || arguments.filters.iter().any(|it| name.contains(it)))
            && !has_any(name, &[SOAK, CLUSTER, TARGETS])
            && !has_any(name, out_of_reach)
    };
    let verbose = !arguments.filters.is_empty();
    let native = || KernelTests::build(shell, ALL_SUITES, &install(shell)?, is_wanted);
    if !arguments.vm {
        return native()?.verbose(verbose).run(shell);
    }
    let run_on = |&kernel: &Kernel| {
        let is_core = |name: &str| {
            is_wanted(name)
                && has_any(name, CORE)
                && !has_any(name, LONG)
                && !name.contains(ONLY_IN_THE_VM)
        };
        let tests = if kernel == Kernel::Arm64 {
            KernelTests::build_for_arm(shell, is_core)
        } else {
            native()
        };
        tests?.verbose(verbose).run_in_vm(shell, kernel)
    };
    // One kernel's failure must not hide the others'.
    arguments.kernel.iter().map(run_on).collect::<Vec<_>>().into_iter().collect()
}

fn quick(shell: &Shell) -> Result<()> {
    check_format(shell)?;
    lint_and_test_units(shell)?;
    KernelTests::build(shell, ALL_SUITES, &debug_build(shell, "remark-ctl")?, |name| {
        has_any(name, QUICK) && !has_any(name, LONG)
    })?
    .run(shell)
}

/// Most traffic tests leave the CPUs idle, so all other work is done beside them, in the time that they
/// leave. The tests that need the machine's full speed have it to themselves, at the end.
fn everything(shell: &Shell) -> Result<()> {
    check_format(shell)?;
    let binary = install(shell)?;
    let is_traffic = |name: &str| {
        !has_any(name, &[SOAK, CLUSTER, TARGETS, ONLY_IN_THE_VM, STATIC]) && !has_any(name, QUIET)
    };
    let light = KernelTests::build(shell, END_TO_END, &binary, |name| {
        is_traffic(name) && !name.contains(FULL_SPEED)
    })?;
    let (light, beside) = thread::scope(|scope| {
        let beside = scope.spawn(|| {
            let shell = &crate::checkout::shell()?;
            yield_to_other_threads(shell)?;
            let rebuilt = check_without_traffic(shell, &binary)?;
            let heavy = KernelTests::build(shell, END_TO_END, &binary, |name| {
                is_traffic(name) && name.contains(FULL_SPEED)
            })?;
            anyhow::Ok((rebuilt, heavy))
        });
        (light.run(shell), beside.join().expect("the checks do not panic"))
    });
    let (rebuilt, heavy) = beside?;
    light.and(heavy.run(shell))?;

    if ebpf::equals_committed(&rebuilt)? {
        eprintln!("the rebuilt eBPF object equals the committed one, which the kernel tests ran");
        return Ok(());
    }
    eprintln!("the rebuilt eBPF object differs from the committed one; testing it too");
    let _embedded = shell.push_env("REMARK_EBPF_OBJECT", rebuilt);
    KernelTests::build(shell, ALL_SUITES, &install(shell)?, |name| {
        has_any(name, ABOUT_THE_PROGRAMS)
    })?
    .run(shell)
}

/// Returns the eBPF object, rebuilt.
fn check_without_traffic(shell: &Shell, binary: &Path) -> Result<PathBuf> {
    lint_and_test_units(shell)?;
    KernelTests::build(shell, ALL_SUITES, binary, |name| has_any(name, QUIET))?.run(shell)?;
    let toolchain = Toolchain::ensure(shell)?;
    toolchain.clippy(shell)?;
    toolchain.build(shell)
}

fn check_format(shell: &Shell) -> Result<()> {
    for (verb, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if cmd!(shell, "cargo {verb} --version").ignore_stderr().read().is_err() {
            eprintln!("installing with rustup: {component}");
            cmd!(shell, "rustup component add {component}").run()?;
        }
    }
    cmd!(shell, "cargo fmt --all --check").run()?;
    cmd!(shell, "cargo fmt --check --manifest-path remark-ebpf/Cargo.toml").run()?;
    // A macro declares these modules, which hides them from `cargo fmt`.
    let laws = shell.read_dir("remark-ctl/control/src/laws")?;
    Ok(cmd!(shell, "rustfmt --check --edition 2024 {laws...}").quiet().run()?)
}

fn lint_and_test_units(shell: &Shell) -> Result<()> {
    cmd!(shell, "cargo clippy --quiet --locked --workspace --all-targets -- -D warnings").run()?;
    Ok(cmd!(shell, "cargo test --quiet --locked").run()?)
}

/// This thread, and all that it starts, then gets only the time that no other wants.
fn yield_to_other_threads(shell: &Shell) -> Result<()> {
    let thread = std::fs::read_link("/proc/thread-self")?;
    let id = thread.file_name().context("the thread has no id")?;
    Ok(cmd!(shell, "chrt --idle --pid 0 {id}").quiet().run()?)
}

pub fn soak(shell: &Shell) -> Result<()> {
    run_apart(shell, SOAK)
}

pub fn cluster(shell: &Shell, filter: &str) -> Result<()> {
    run_apart(shell, &format!("{CLUSTER}{filter}"))
}

/// Runs the tests that the test command leaves out, and shows what they measure.
pub fn run_apart(shell: &Shell, part_of_name: &str) -> Result<()> {
    system::install(shell, &TOOLS)?;
    KernelTests::build(shell, END_TO_END, &install(shell)?, |name| name.contains(part_of_name))?
        .verbose(true)
        .run(shell)
}

fn has_any(name: &str, parts: &[&str]) -> bool {
    parts.iter().any(|part| name.contains(part))
}

/// Installs remark-ctl as a user would, which is what the end-to-end tests then run.
fn install(shell: &Shell) -> Result<PathBuf> {
    let prefix = scratch("installed");
    cmd!(shell, "cargo install --quiet --locked --force --path remark-ctl --root {prefix}")
        .run()?;
    Ok(prefix.join("bin/remark-ctl"))
}
