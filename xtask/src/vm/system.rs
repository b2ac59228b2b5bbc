//! A Debian system for a guest that cannot run this machine's programs.

use crate::arch::Arch;
use crate::archive::Archive;
use crate::{cache, lab};
use anyhow::{Context, Result};
use std::fs;
use std::path::PathBuf;

const PACKAGES: [&str; 6] = ["busybox-static", "coreutils", "dash", "kmod", "mount", "util-linux"];

/// The folder that is to be its root. The packages are only unpacked.
pub fn get(arch: Arch) -> Result<PathBuf> {
    let doing = format!("Fetching Debian's tools for {}", arch.debian());
    let root = cache::get_or_make(&format!("debian-{}", arch.debian()), &doing, |work| {
        let archive = Archive::open(work, "bookworm", "main", arch)?;
        let files = archive.unpack_with_dependencies(&[&PACKAGES[..], &lab::TOOLS].concat())?;
        for folder in ["dev", "proc", "run", "sys", "var"] {
            fs::create_dir_all(files.join(folder))?;
        }
        std::os::unix::fs::symlink("/run", files.join("var/run"))?;
        Ok(files)
    });
    root.context("cannot fetch the guest's tools")
}
