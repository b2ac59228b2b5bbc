//! `cargo xtask bench rrul`.

use crate::apt;
use crate::arch::Arch;
use crate::archive::Archive;
use crate::cache;
use crate::lab::{self, Platform};
use crate::shell::{Run, tool};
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
    let doing = "Fetching Debian's flent, irtt, fping and netperf";
    let fetch = |work: &_| unpack(&Archive::open(work, suite, "main non-free", Arch::HOST)?);
    cache::get_or_make(&format!("flent-{suite}"), doing, fetch)
        .context("cannot fetch flent and its tools")
}

fn unpack(archive: &Archive) -> Result<PathBuf> {
    let files = archive.unpack(["flent", "irtt", "fping", "netperf"])?;
    // The guest could not keep what it compiled.
    let flent = files.join("usr/share/flent");
    tool("/usr/bin/python3").args(["-m", "compileall", "-q"]).arg(flent).run()?;
    Ok(files)
}
