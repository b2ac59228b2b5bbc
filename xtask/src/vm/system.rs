//! A Debian system for a guest that cannot run this machine's programs.

use crate::arch::Arch;
use crate::archive::Archive;
use crate::lab;
use crate::shell::{cache, step};
use anyhow::{Context, Result};
use std::fs;
use std::path::PathBuf;

const PACKAGES: [&str; 6] = ["busybox-static", "coreutils", "dash", "kmod", "mount", "util-linux"];

/// The folder that is to be its root. The packages are only unpacked.
pub fn get(arch: Arch) -> Result<PathBuf> {
    let root = cache()?.join(format!("debian-{}", arch.debian()));
    if !root.exists() {
        step(&format!("Fetching Debian's tools for {}, once", arch.debian()));
        Archive::fetch(&root, "bookworm", "main", arch, |archive| {
            let files = archive.unpack_with_dependencies(&[&PACKAGES[..], &lab::TOOLS].concat())?;
            for folder in ["dev", "proc", "run", "sys", "var"] {
                fs::create_dir_all(files.join(folder))?;
            }
            std::os::unix::fs::symlink("/run", files.join("var/run"))?;
            Ok(files)
        })
        .context("cannot fetch the guest's tools")?;
    }
    Ok(root)
}
