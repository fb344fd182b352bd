//! Unpacks Debian packages without installing them, so none of their scripts or services run.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::cargo::scratch;
use crate::system;

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// A source of packages, whose lists are up to date.
pub struct Archive {
    options: Vec<String>,
}

impl Archive {
    /// The sources that this machine installs from.
    pub fn system(shell: &Shell) -> Result<Self> {
        system::update_package_lists(shell)?;
        Ok(Self { options: Vec::new() })
    }

    /// Another suite, with an apt state of its own, so that this machine never installs from it.
    pub fn suite(shell: &Shell, suite: &str) -> Result<Self> {
        ensure!(Path::new(KEYRING).exists(), "install debian-archive-keyring, to check {suite}");
        let state = scratch("apt").join(suite);
        let mirror = Self::system(shell)?.mirror(shell)?;
        let source = format!("deb [signed-by={KEYRING}] {mirror} {suite} main\n");
        shell.write_file(state.join("sources.list"), source)?;
        let list = format!("Dir::Etc::sourcelist={}", state.join("sources.list").display());
        Self::apart(shell, &state, vec![list, "Dir::Etc::sourceparts=/dev/null".into()])
    }

    /// This machine's sources, for the architecture with this `name`.
    pub fn foreign(shell: &Shell, name: &str) -> Result<Self> {
        let options =
            ["APT::Architecture", "APT::Architectures"].map(|key| format!("{key}={name}"));
        Self::apart(shell, &scratch("apt").join(name), options.into())
    }

    fn apart(shell: &Shell, state: &Path, mut options: Vec<String>) -> Result<Self> {
        let lists = state.join("lists");
        shell.create_dir(lists.join("partial"))?;
        let places = [
            ("Dir::State::lists", &*lists),
            ("Dir::State::status", "/dev/null".as_ref()),
            ("Dir::Cache", state),
        ];
        options.extend(places.map(|(key, path)| format!("{key}={}", path.display())));
        let this = Self { options };
        this.command(shell, "apt-get").args(["update", "-qq"]).run()?;
        Ok(this)
    }

    /// Unpacks `packages` with all that they need. Only for an archive with a state of its own.
    pub fn unpack_all(&self, shell: &Shell, packages: &[&str], folder: &Path) -> Result<()> {
        let plan = "install --simulate --no-install-recommends".split(' ');
        let steps = self.command(shell, "apt-get").args(plan).args(packages).read()?;
        let mut names =
            steps.lines().filter_map(|step| step.strip_prefix("Inst ")?.split(' ').next());
        names.try_for_each(|package| self.unpack(shell, package, folder))
    }

    pub fn dependencies(&self, shell: &Shell, package: &str) -> Result<Vec<String>> {
        let list = self.command(shell, "apt-cache").args(["depends", package]).read()?;
        let names = list.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
        Ok(names.map(String::from).collect())
    }

    pub fn unpack(&self, shell: &Shell, package: &str, folder: &Path) -> Result<()> {
        let download = shell.create_temp_dir()?;
        let _inside = shell.push_dir(download.path());
        self.command(shell, "apt-get").args(["download", "-qq", package]).run()?;
        let archive = shell.read_dir(".")?.pop().context("apt-get downloaded nothing")?;
        Ok(cmd!(shell, "dpkg-deb --extract {archive} {folder}").quiet().run()?)
    }

    /// Where Debian 12 itself comes from.
    fn mirror(&self, shell: &Shell) -> Result<String> {
        let query =
            ["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Codename: bookworm"];
        let mirrors = self.command(shell, "apt-get").args(query).read()?;
        Ok(mirrors.lines().next().context("apt has no source of Debian 12")?.to_owned())
    }

    fn command<'a>(&self, shell: &'a Shell, program: &str) -> Cmd<'a> {
        let options = self.options.iter().map(String::as_str).chain(["APT::Sandbox::User=root"]);
        shell.cmd(program).args(options.flat_map(|it| ["-o", it])).env("LC_ALL", "C").quiet()
    }
}
