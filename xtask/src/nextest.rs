//! cargo-nextest, which knows from .config/nextest.toml which kernel tests there are and how they may share
//! the machine.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xshell::{Shell, cmd};

use crate::cargo::scratch;
use crate::cross::Architecture;
use crate::system;

const CONFIG: &str = ".config/nextest.toml";

/// Some of the kernel tests: those that a profile has, and an expression of nextest's matches.
#[derive(Clone, Copy)]
pub struct Selection<'a> {
    pub profile: &'a str,
    pub filter: &'a str,
}

impl<'a> Selection<'a> {
    pub fn matching(filter: &'a str) -> Self {
        Self { profile: "default", filter }
    }

    pub fn profile(profile: &'a str) -> Self {
        Self { profile, filter: "all()" }
    }
}

/// A test, and the program that holds it.
pub struct Test {
    pub name: String,
    pub suite: PathBuf,
}

/// The test programs, built. Running them takes no cargo, which root may not have.
pub struct Nextest {
    program: PathBuf,
    /// The flags that tell nextest of the build.
    build: Vec<PathBuf>,
}

impl Nextest {
    pub fn build(shell: &Shell) -> Result<Self> {
        let (program, folder) = (find_or_install(shell)?, shell.create_dir(scratch("nextest"))?);
        let [binaries, metadata] = ["binaries.json", "metadata.json"].map(|name| folder.join(name));
        let list = "list --locked --cargo-quiet --list-type binaries-only --message-format json"
            .split(' ');
        shell.write_file(&binaries, cmd!(shell, "{program} nextest {list...}").read()?)?;
        let platform = format!("{}-unknown-linux-gnu", Architecture::NATIVE.machine());
        let about = cmd!(
            shell,
            "cargo metadata --quiet --locked --format-version 1 --filter-platform {platform}"
        );
        shell.write_file(&metadata, about.read()?)?;
        let build =
            ["--binaries-metadata".into(), binaries, "--cargo-metadata".into(), metadata].into();
        let this = Self { program, build };
        this.check_names(shell).map(|()| this)
    }

    pub fn list(&self, shell: &Shell, selection: Selection) -> Result<Vec<Test>> {
        let (Self { program, .. }, flags) = (self, self.flags(selection));
        let list = cmd!(shell, "{program} nextest list --message-format json {flags...}").read()?;
        let list: Value = serde_json::from_str(&list)?;
        let mut tests = Vec::new();
        for suite in list["rust-suites"].as_object().context("nextest lists no suites")?.values() {
            let path = suite["binary-path"].as_str().context("a suite has no path")?;
            let cases = suite["testcases"].as_object().into_iter().flatten();
            let chosen = cases.filter(|(_, case)| case["filter-match"]["status"] == "matches");
            tests.extend(chosen.map(|(name, _)| Test { name: name.clone(), suite: path.into() }));
        }
        Ok(tests)
    }

    /// Runs the tests as root with these `variables`, and returns the output of each that has failed.
    pub fn run(
        &self,
        shell: &Shell,
        selection: Selection,
        variables: &[String],
        verbose: bool,
    ) -> Result<BTreeMap<String, String>> {
        // Runs side by side each need a report of their own, in a folder that is not root's.
        let store = shell.create_temp_dir()?;
        let report = shell.create_dir(store.path().join(selection.profile))?.join("junit.xml");
        let config = store.path().join("nextest.toml");
        let settings = format!("{}\n[store]\ndir = {:?}\n", shell.read_file(CONFIG)?, store.path());
        shell.write_file(&config, settings)?;
        let ran = (system::as_root(shell, "env")?.args(variables).arg(&self.program))
            .args(["nextest", "run", "--show-progress", "none", "--config-file"])
            .arg(config)
            .args(self.flags(selection))
            .args(verbose.then_some(["--success-output", "immediate"]).into_iter().flatten())
            .quiet()
            .run();
        let failures = failures(&shell.read_file(report).context("nextest has left no report")?)?;
        ensure!(ran.is_ok() || !failures.is_empty(), "nextest has failed");
        Ok(failures)
    }

    fn flags(&self, Selection { profile, filter }: Selection) -> Vec<PathBuf> {
        let choice = ["--run-ignored", "only", "--profile", profile, "--filterset", filter];
        self.build.iter().cloned().chain(choice.map(PathBuf::from)).collect()
    }

    /// A test that was renamed would otherwise drop out of its group, or out of the VM's run, in silence.
    fn check_names(&self, shell: &Shell) -> Result<()> {
        let (tests, config) =
            (self.list(shell, Selection::profile("default"))?, shell.read_file(CONFIG)?);
        for name in config.split("test(=").skip(1).filter_map(|rest| rest.split(')').next()) {
            ensure!(
                tests.iter().any(|test| test.name == name),
                "{CONFIG} names {name}, which is no kernel test"
            );
        }
        Ok(())
    }
}

/// From a JUnit report.
fn failures(report: &str) -> Result<BTreeMap<String, String>> {
    let report = roxmltree::Document::parse(report)?;
    let failure = |case: roxmltree::Node| {
        case.children().find(|it| matches!(it.tag_name().name(), "failure" | "error"))?;
        let streams = case.children().filter(|it| it.tag_name().name().starts_with("system-"));
        Some((case.attribute("name")?.to_owned(), streams.filter_map(|it| it.text()).collect()))
    };
    Ok(report.descendants().filter(|it| it.has_tag_name("testcase")).filter_map(failure).collect())
}

/// The one on the `PATH`, if it is as new as the config asks.
fn find_or_install(shell: &Shell) -> Result<PathBuf> {
    let (tools, config) = (scratch("tools"), shell.read_file(CONFIG)?);
    let own = tools.join("bin/cargo-nextest");
    let will_do = |program: &Path| {
        cmd!(shell, "{program} nextest show-config version")
            .quiet()
            .ignore_stdout()
            .ignore_stderr()
            .run()
            .is_ok()
    };
    if let Some(found) =
        system::find("cargo-nextest").into_iter().chain([own.clone()]).find(|it| will_do(it))
    {
        return Ok(found);
    }
    let version =
        config.split("nextest-version = \"").nth(1).and_then(|rest| rest.split('"').next());
    let package = format!("cargo-nextest@{}", version.context("the config names no version")?);
    eprintln!("installing {package} into {}", tools.display());
    cmd!(shell, "cargo install --quiet --locked --debug --root {tools} {package}").run()?;
    Ok(own)
}
