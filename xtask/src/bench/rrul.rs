//! `cargo xtask bench rrul`.

use crate::apt;
use crate::arch::Arch;
use crate::archive::Archive;
use crate::lab::{self, Platform};
use crate::shell::{Run, cache, step, tool};
use anyhow::{Context, Result};
use std::fs;
use std::path::PathBuf;

const PLOT: &str = "rrul.svg";

pub fn run(guest: Platform, fsb_flags: &str) -> Result<()> {
    apt::ensure(&["python3", "netbase"])?;
    let tools = format!("--tools={}", tools()?.display());
    lab::run(guest, &["rrul", &tools, &format!("--plot=/run/output/{PLOT}"), fsb_flags])?;
    super::publish(PLOT)
}

/// Holds the files of flent and of what it runs. They are only unpacked, since installing irtt or
/// netperf starts a server.
fn tools() -> Result<PathBuf> {
    let system = fs::read_to_string("/etc/os-release")?;
    let suite = system.lines().find_map(|line| line.strip_prefix("VERSION_CODENAME="));
    let suite = suite.context("/etc/os-release names no release; this needs Debian")?;
    let root = cache()?.join(format!("flent-{suite}"));
    if !root.exists() {
        step("Fetching Debian's flent, irtt, fping and netperf, once");
        Archive::fetch(&root, suite, "main non-free", Arch::HOST, unpack)
            .context("cannot fetch flent and its tools")?;
    }
    Ok(root)
}

fn unpack(archive: &Archive) -> Result<PathBuf> {
    let files = archive.unpack(["flent", "irtt", "fping", "netperf"])?;
    // The guest could not keep what it compiled.
    let flent = files.join("usr/share/flent");
    tool("/usr/bin/python3").args(["-m", "compileall", "-q"]).arg(flent).run()?;
    Ok(files)
}
