//! The tests marked `#[ignore]`, which keeps plain `cargo test` free of privileges. They never skip:
//! one that cannot run fails. They run one at a time, since their traffic would disturb each other.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use crate::cargo::{debug_build, executables, scratch};
use crate::cross::Architecture;
use crate::vm::{Clock, Kernel, Vm, quote};
use crate::{dist, image, system, tools};

pub struct KernelTests {
    /// Each with its name.
    commands: Vec<(String, Vec<String>)>,
    verbose: bool,
}

impl KernelTests {
    /// Builds the suites that cargo's flags `packages` select, and what the wanted tests need beside
    /// the remark-ctl in `binary`.
    pub fn build(
        shell: &Shell,
        packages: &str,
        binary: &Path,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        let suites = executables(shell, format!("test --quiet --no-run {packages}").trim())?;
        Self::of_suites(shell, suites, Architecture::NATIVE, binary, is_wanted)
    }

    /// The same for the arm64 guest, with the static remark-ctl that `dist` ships.
    pub fn build_for_arm(shell: &Shell, is_wanted: impl Fn(&str) -> bool) -> Result<Self> {
        const SUITES: &str = "--package remark-linux --package remark-lab --package remark-tests";
        system::install(shell, &[system::program("qemu-aarch64", "qemu-user")])?;
        let binary = Architecture::Arm64.static_binary(shell, "remark-ctl")?;
        let suites =
            Architecture::Arm64.executables(shell, &format!("test --quiet --no-run {SUITES}"))?;
        Self::of_suites(shell, suites, Architecture::Arm64, &binary, is_wanted)
    }

    fn of_suites(
        shell: &Shell,
        suites: Vec<PathBuf>,
        architecture: Architecture,
        binary: &Path,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        let launcher = (architecture != Architecture::NATIVE)
            .then(|| format!("qemu-{}", architecture.machine()));
        let mut tests = Vec::new();
        for suite in suites {
            let launcher = launcher.as_deref();
            let list =
                cmd!(shell, "env {launcher...} {suite} --ignored --list --format terse").read()?;
            let names = list.lines().filter_map(|line| line.strip_suffix(": test"));
            tests.extend(
                names.filter(|name| is_wanted(name)).map(|name| (suite.clone(), name.to_owned())),
            );
        }
        ensure!(!tests.is_empty(), "no kernel test has such a name");
        let needs = |module| tests.iter().any(|(_, name)| name.starts_with(module));
        let mut paths = Vec::new();
        if needs("metrics::") || needs("kubernetes::watching") {
            paths.push(("REMARK_PROMETHEUS", tools::prometheus(shell)?));
        }
        if needs("kubernetes::") {
            paths.push(("REMARK_KUBERNETES", tools::kubernetes(shell)?));
            // The quick tests take the debug build, whose libraries the unit tests have built already.
            let agent = if needs("kubernetes::apart::") {
                paths.push(("REMARK_RUNTIME", tools::container_runtime(shell)?));
                paths.push((
                    "REMARK_IMAGE",
                    image::build(shell, &[architecture], &scratch("cluster"))?,
                ));
                architecture.static_binary(shell, "remark-k8s")?
            } else {
                debug_build(shell, "remark-k8s")?
            };
            paths.push(("REMARK_K8S", agent));
        }
        if needs("package::the_") {
            paths.push(("REMARK_DEB", dist::deb(shell, binary, None)?));
            paths.push(("REMARK_PACKAGED", dist::build_packaged(shell)?));
        }
        if needs("static_binary::") {
            paths.push(("REMARK_STATIC", architecture.static_binary(shell, "remark-ctl")?));
        }
        paths.push(("REMARK_CTL", binary.into()));
        let command = |(suite, name): &(PathBuf, String)| {
            let variables = paths.iter().map(|(key, path)| format!("{key}={}", path.display()));
            let flags = ["--ignored", "--nocapture", "--exact", name].map(String::from);
            (name.clone(), variables.chain([suite.display().to_string()]).chain(flags).collect())
        };
        Ok(Self { commands: tests.iter().map(command).collect(), verbose: false })
    }

    /// The tests then print what they measure.
    pub fn verbose(self, verbose: bool) -> Self {
        Self { verbose, ..self }
    }

    /// Every test runs, so that one failure does not hide the others.
    pub fn run(&self, shell: &Shell) -> Result<()> {
        let folder = shell.create_temp_dir()?;
        let script = folder.path().join("kernel-tests.sh");
        shell.write_file(&script, self.script())?;
        ensure!(
            system::as_root(shell, "sh")?.arg(script).quiet().run().is_ok(),
            "a kernel test failed"
        );
        Ok(())
    }

    pub fn run_in_vm(&self, shell: &Shell, kernel: Kernel) -> Result<()> {
        let command = vec!["sh".into(), "-c".into(), self.script()];
        Vm::prepare(shell, kernel)?.run(shell, Clock::Real, &[command])
    }

    fn script(&self) -> String {
        let mut script = format!("verbose={}\n{}", self.verbose, include_str!("kernel-tests.sh"));
        // A function may not be empty.
        script += "each_test() {\n:\n";
        for (name, words) in &self.commands {
            let words: Vec<_> = words.iter().map(|word| quote(word)).collect();
            script += &format!("run {name} {}\n", words.join(" "));
        }
        script + "}\nrun_all\n"
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn only_a_miss_against_the_clock_is_tried_again() {
        let (panic, miss) =
            ("thread 'main' panicked at a.rs:1:1:\n", "missed against the clock: 0.8\n");
        for (output, runs) in [
            (format!("{panic}{miss}"), 3),
            (format!("{panic}1 != 2\n"), 1),
            (format!("{panic}{panic}{miss}"), 1),
        ] {
            let words =
                ["sh", "-c", r#"printf %s "$0"; echo ran; false"#, &output].map(String::from);
            let tests = KernelTests { commands: vec![("it".into(), words.into())], verbose: false };
            let ended = Command::new("sh").arg("-c").arg(tests.script()).output().unwrap();
            let log = String::from_utf8(ended.stdout).unwrap();
            assert!(!ended.status.success() && log.matches("ran\n").count() == runs, "{log}");
        }
    }
}
