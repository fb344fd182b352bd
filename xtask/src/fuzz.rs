//! `cargo xtask fuzz`: libFuzzer on the packet parser, the sink, and the parsers of the subscribers' files.

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use crate::cargo::scratch;
use crate::system::{self, program};

/// Each with a sound input to start from, where chance would never find the format.
const TARGETS: [(&str, Option<&str>); 4] = [
    ("packet", None),
    ("sink", None),
    ("circuits", Some("packaging/ShapedDevices.csv")),
    ("network", Some("packaging/network.json")),
];

/// The corpus stays in the build folder, so a later run goes on from it.
pub fn run(shell: &Shell, seconds: u32, only: &[String]) -> Result<()> {
    let names = TARGETS.map(|(name, _)| name);
    for name in only {
        ensure!(names.contains(&name.as_str()), "`{name}` is not one of {}", names.join(", "));
    }
    system::install(shell, &[program("c++", "g++")])?;
    let tools = scratch("tools");
    let fuzzer = tools.join("bin/cargo-fuzz");
    if !fuzzer.exists() {
        eprintln!("installing cargo-fuzz into {}", tools.display());
        cmd!(shell, "cargo install --quiet --locked --root {tools} cargo-fuzz").run()?;
    }
    let (build, limit) = (scratch("fuzz"), format!("-max_total_time={seconds}"));
    for (target, seed) in TARGETS {
        if !only.is_empty() && !only.iter().any(|name| name == target) {
            continue;
        }
        let corpus = shell.create_dir(build.join("corpus").join(target))?;
        seed.map(|file| shell.copy_file(file, &corpus)).transpose()?;
        // The code under test is safe Rust, where a read out of bounds is a panic. So it needs no
        // sanitizer, and with that no nightly compiler.
        cmd!(shell, "{fuzzer} run --sanitizer none --features libfuzzer --target-dir {build}")
            .args([target.as_ref(), corpus.as_os_str()])
            .args(["--", &limit, "-print_final_stats=1", "-verbosity=0"])
            .run()?;
    }
    Ok(())
}
