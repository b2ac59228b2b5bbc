//! Installs Debian packages that are missing.

use crate::shell::{Run, as_root, step, tool};
use anyhow::{Context, Result};

pub fn ensure(packages: &[&str]) -> Result<()> {
    let missing: Vec<_> =
        packages.iter().copied().filter(|package| !is_installed(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    step(&format!("Installing {}", missing.join(", ")));
    let advice =
        || format!("cannot install {}; this needs Debian, and root or sudo", missing.join(", "));
    update().with_context(advice)?;
    let mut install = as_root("env");
    install.args([
        "DEBIAN_FRONTEND=noninteractive",
        "apt-get",
        "install",
        "-qq",
        "--no-install-recommends",
    ]);
    install.args(&missing).read().map(drop).with_context(advice)
}

/// Whether this machine has `package` or can get it.
pub fn offers(package: &str) -> bool {
    let listed = || tool("apt-cache").args(["show", package]).succeeds();
    listed() || update().is_ok() && listed()
}

/// One unreachable source of someone else's is no reason to stop, so only a failure to run counts.
pub fn update() -> Result<()> {
    as_root("apt-get").args(["update", "-qq"]).output()?;
    Ok(())
}

fn is_installed(package: &str) -> bool {
    let status =
        tool("dpkg-query").args(["--show", "--showformat=${db:Status-Status}", package]).output();
    status.is_ok_and(|status| status.stdout == b"installed")
}
