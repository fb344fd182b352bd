//! Static builds, for this machine's architecture or the other one.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use xshell::{Shell, cmd};

use crate::apt::Archive;
use crate::cargo::{executables, scratch};
use crate::system::{self, package};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Architecture {
    Amd64,
    Arm64,
}

impl Architecture {
    pub const NATIVE: Self = if cfg!(target_arch = "aarch64") { Self::Arm64 } else { Self::Amd64 };

    /// Debian's.
    pub fn name(self) -> &'static str {
        match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        }
    }

    /// The name that compilers and QEMU use.
    pub fn machine(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    /// The program of a `package`, such that it needs no library.
    pub fn static_binary(self, shell: &Shell, package: &str) -> Result<PathBuf> {
        let built = self.executables(shell, &format!("build --release --package {package}"))?.pop();
        built.context("cargo built nothing")
    }

    /// Runs cargo with `arguments`, and returns the static programs that it built.
    pub fn executables(self, shell: &Shell, arguments: &str) -> Result<Vec<PathBuf>> {
        let (shell, machine) = (&shell.clone(), self.machine());
        let target = format!("{machine}-unknown-linux-gnu");
        let mut flags = vec!["-Ctarget-feature=+crt-static".to_owned()];
        if self != Self::NATIVE {
            let linker = format!("{machine}-linux-gnu-gcc");
            system::install(shell, &self.c_toolchain().map(package))?;
            flags.push(format!("-Clinker={linker}"));
            let installed = cmd!(shell, "rustup target list --installed").ignore_stderr().read();
            if !installed.is_ok_and(|list| list.contains(&target)) {
                ensure!(system::is_debian_12(), "run `rustup target add {target}`");
                flags.push(format!("--sysroot={}", self.debians_library(shell)?.display()));
                shell.set_var("RUSTC", "/usr/bin/rustc");
            }
        }
        shell.set_var("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        shell.set_var("CARGO_TARGET_DIR", scratch("static").join(self.name()));
        executables(shell, &format!("{arguments} --target {target}"))
    }

    fn c_toolchain(self) -> [&'static str; 2] {
        match self {
            Self::Amd64 => ["gcc-x86-64-linux-gnu", "libc6-dev-amd64-cross"],
            Self::Arm64 => ["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross"],
        }
    }

    /// Rust's standard library for this architecture, in the very version of Debian's compiler.
    fn debians_library(self, shell: &Shell) -> Result<PathBuf> {
        const LIBRARY: &str = "libstd-rust-web-dev";
        system::install(shell, &[package("rustc-web")])?;
        let format = "${Version}";
        let version = cmd!(shell, "dpkg-query --show --showformat {format} rustc-web").read()?;
        let folder = scratch("tools").join(format!("rust-{}-{version}", self.name()));
        if !folder.exists() {
            let (archive, stage) = (Archive::foreign(shell, self.name())?, scratch("tools/stage"));
            shell.remove_path(&stage)?;
            let parts = archive.dependencies(shell, &format!("{LIBRARY}={version}"))?;
            let parts = parts.iter().map(String::as_str).filter(|it| it.starts_with("libstd"));
            for part in parts.chain([LIBRARY]) {
                archive.unpack(shell, &format!("{part}={version}"), &shell.create_dir(&stage)?)?;
            }
            std::fs::rename(stage, &folder)?;
        }
        Ok(folder.join("usr"))
    }
}
