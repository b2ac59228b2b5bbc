//! Debian's Prometheus, for the tests. It is only unpacked, since installing it starts a service.

use crate::shell::{Run, tool};
use crate::{apt, cache};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};

/// The folder with `prometheus` and `promtool`.
pub fn get() -> Result<PathBuf> {
    let root = cache::get_or_make("prometheus", "Fetching Debian's Prometheus", |work| {
        unpack(work).or_else(|_| apt::update().and_then(|()| unpack(work)))
    });
    Ok(root.context("cannot fetch Prometheus; this needs Debian")?.join("usr/bin"))
}

fn unpack(work: &Path) -> Result<PathBuf> {
    let (debs, files) = (tempfile::tempdir()?, work.join("files"));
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
        tool("dpkg-deb").arg("--extract").arg(deb?.path()).arg(&files).run()?;
    }
    Ok(files)
}
