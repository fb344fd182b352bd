//! Builds with cargo, and finds what it built.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;
use xshell::{Shell, cmd};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Where the tasks keep their tools and results.
pub fn scratch(name: &str) -> PathBuf {
    crate::checkout::root().join("target").join(name)
}

pub fn build_release(shell: &Shell) -> Result<PathBuf> {
    executables(shell, "build --release --package remark-ctl")?.pop().context("cargo built nothing")
}

/// With the tests, so that the libraries have the features that they have there, and are built once.
pub fn debug_build(shell: &Shell, program: &str) -> Result<PathBuf> {
    let built = executables(shell, "build --quiet --all-targets")?;
    built
        .into_iter()
        .find(|it| it.ends_with(program))
        .with_context(|| format!("cargo built no {program}"))
}

/// Runs cargo with `arguments`, and returns the programs that it built.
pub fn executables(shell: &Shell, arguments: &str) -> Result<Vec<PathBuf>> {
    let words = arguments.split(' ');
    let messages =
        cmd!(shell, "cargo {words...} --locked --message-format json-render-diagnostics").read()?;
    let wants_tests = arguments.starts_with("test");
    Ok((messages.lines())
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .filter(|message| message["profile"]["test"] == wants_tests)
        .filter_map(|message| message["executable"].as_str().map(PathBuf::from))
        .collect())
}
