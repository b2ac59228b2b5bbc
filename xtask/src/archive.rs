//! Fetches Debian packages without installing them or changing this machine's sources.

use crate::apt;
use crate::arch::Arch;
use crate::shell::{Run, tool};
use anyhow::{Context, Result};
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// One suite of this machine's Debian mirror, with an apt state of its own.
pub struct Archive {
    work: PathBuf,
    arch: Arch,
}

impl Archive {
    /// It keeps its state in the folder `work`.
    pub fn open(work: &Path, suite: &str, components: &str, arch: Arch) -> Result<Self> {
        let mirror = mirror(suite).or_else(|_| apt::update().and_then(|()| mirror(suite)))?;
        fs::create_dir_all(work.join("lists/partial"))?;
        let options = format!("arch={} signed-by={KEYRING}", arch.debian());
        fs::write(
            work.join("sources.list"),
            format!("deb [{options}] {mirror} {suite} {components}\n"),
        )?;
        let archive = Self { work: work.into(), arch };
        archive.command("apt-get").arg("update").run()?;
        Ok(archive)
    }

    /// Returns a folder, inside the archive's own, with the files of all `packages`.
    pub fn unpack(&self, packages: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<PathBuf> {
        let (debs, files) = (self.work.join("debs"), self.work.join("files"));
        fs::create_dir(&debs)?;
        self.command("apt-get").current_dir(&debs).arg("download").args(packages).run()?;
        for deb in debs.read_dir()? {
            tool("dpkg-deb").arg("--extract").arg(deb?.path()).arg(&files).run()?;
        }
        Ok(files)
    }

    /// As [`Self::unpack`], with all that they depend on.
    pub fn unpack_with_dependencies(&self, packages: &[&str]) -> Result<PathBuf> {
        let mut install = self.command("apt-get");
        let plan = install
            .args(["install", "--simulate", "--no-install-recommends"])
            .args(packages)
            .read()?;
        self.unpack(plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next()))
    }

    pub fn command(&self, program: &str) -> Command {
        let work = self.work.display();
        let mut command = tool(program);
        command.arg("-qq").args([
            format!("-oDir::Etc::sourcelist={work}/sources.list"),
            format!("-oDir::State::lists={work}/lists"),
            format!("-oDir::Cache={work}"),
            format!("-oAPT::Architecture={}", self.arch.debian()),
        ]);
        command.args([
            "-oDir::Etc::sourceparts=-",
            "-oDir::State::status=/dev/null",
            "-oAPT::Sandbox::User=root",
        ]);
        command
    }
}

fn mirror(suite: &str) -> Result<String> {
    let label =
        if suite.ends_with("-security") { "Label: Debian-Security" } else { "Label: Debian" };
    let targets =
        tool("apt-get").args(["indextargets", "--format", "$(REPO_URI)", label]).read()?;
    targets
        .lines()
        .next()
        .map(String::from)
        .context("apt knows no Debian mirror; this needs a Debian machine")
}
