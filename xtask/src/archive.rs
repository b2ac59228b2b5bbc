//! Fetches Debian packages without installing them or changing this machine's sources.

use crate::apt;
use crate::shell::{Run, tool};
use anyhow::{Context, Result};
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// One suite of this machine's Debian mirror, with an apt state of its own.
pub struct Archive(PathBuf);

impl Archive {
    pub fn open(work: &Path, suite: &str, components: &str) -> Result<Self> {
        let mirror = mirror().or_else(|_| apt::update().and_then(|()| mirror()))?;
        fs::create_dir_all(work.join("lists/partial"))?;
        fs::write(
            work.join("sources.list"),
            format!("deb [arch=amd64 signed-by={KEYRING}] {mirror} {suite} {components}\n"),
        )?;
        let archive = Self(work.into());
        archive.command("apt-get").arg("update").run()?;
        Ok(archive)
    }

    /// Returns a folder, inside the archive's own, with the files of all `packages`.
    pub fn unpack(&self, packages: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<PathBuf> {
        let (debs, files) = (self.0.join("debs"), self.0.join("files"));
        fs::create_dir(&debs)?;
        self.command("apt-get").current_dir(&debs).arg("download").args(packages).run()?;
        for deb in debs.read_dir()? {
            tool("dpkg-deb").arg("--extract").arg(deb?.path()).arg(&files).run()?;
        }
        Ok(files)
    }

    pub fn command(&self, program: &str) -> Command {
        let work = self.0.display();
        let mut command = tool(program);
        command.arg("-qq").args([
            format!("-oDir::Etc::sourcelist={work}/sources.list"),
            format!("-oDir::State::lists={work}/lists"),
            format!("-oDir::Cache={work}"),
        ]);
        command.args([
            "-oDir::Etc::sourceparts=-",
            "-oDir::State::status=/dev/null",
            "-oAPT::Sandbox::User=root",
        ]);
        command
    }
}

fn mirror() -> Result<String> {
    let targets = tool("apt-get")
        .args(["indextargets", "--format", "$(REPO_URI)", "Label: Debian"])
        .read()?;
    targets
        .lines()
        .next()
        .map(String::from)
        .context("apt knows no Debian mirror; this needs a Debian machine")
}
