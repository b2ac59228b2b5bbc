//! Debian's Prometheus, for the tests. It is only unpacked, since installing it starts a service.

use crate::apt;
use crate::shell::{Run, cache, step, tool};
use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

/// The folder with `prometheus` and `promtool`.
pub fn get() -> Result<PathBuf> {
    let root = cache()?.join("prometheus");
    if !root.exists() {
        step("Fetching Debian's Prometheus, once");
        let retry = |_| apt::update().and_then(|()| unpack(&root));
        unpack(&root).or_else(retry).context("cannot fetch Prometheus; this needs Debian")?;
    }
    Ok(root.join("usr/bin"))
}

fn unpack(root: &Path) -> Result<()> {
    fs::create_dir_all(cache()?)?;
    let (debs, files) = (tempfile::tempdir()?, tempfile::tempdir_in(cache()?)?);
    let download = |package| {
        let mut apt = tool("apt-get");
        apt.current_dir(&debs).args(["download", "-qq", "-oAPT::Sandbox::User=root", package]).run()
    };
    download("prometheus")?;
    // Debian 13 moved it to a package of its own.
    if tool("apt-cache")
        .args(["pkgnames", "promtool"])
        .read()?
        .lines()
        .any(|name| name == "promtool")
    {
        download("promtool")?;
    }
    for deb in debs.path().read_dir()? {
        tool("dpkg-deb").arg("--extract").arg(deb?.path()).arg(files.path()).run()?;
    }
    Ok(fs::rename(files.path(), root)?)
}
