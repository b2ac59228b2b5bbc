//! The tarball, for systems that have no dpkg and perhaps no libraries.

use super::{LICENCES, VERSION, copy_into, install_program, set_modes};
use crate::arch::Arch;
use crate::cargo;
use crate::shell::{Run, project_root, step, tool};
use anyhow::Result;
use std::fs;
use std::path::PathBuf;

const OUTPUT: &str = "target/tarball";
const FILES: [&str; 5] = [
    "docs/small-systems.md",
    "packaging/example.yaml",
    "packaging/fsb.init",
    "packaging/fsb.service",
    "packaging/fsb.yaml",
];

/// Returns the tarball's path.
pub fn build(arch: Arch) -> Result<PathBuf> {
    let fsb = cargo::static_fsb(arch)?;
    step("Building the tarball");
    let (work, name) = (tempfile::tempdir()?, format!("fsb-{VERSION}-{}", arch.debian()));
    let root = work.path().join(&name);
    install_program(&fsb, arch, &root)?;
    FILES.iter().chain(&LICENCES).try_for_each(|file| copy_into(file.as_ref(), &root))?;
    set_modes(&root, &["fsb", "fsb.init"])?;

    fs::create_dir_all(OUTPUT)?;
    let tarball = project_root().join(format!("{OUTPUT}/{name}.tar.gz"));
    let mut tar = tool("tar");
    tar.args([
        "--create",
        "--gzip",
        "--sort=name",
        "--owner=0",
        "--group=0",
        "--numeric-owner",
        "--file",
    ]);
    tar.arg(&tarball).arg(name).current_dir(work.path()).run()?;
    Ok(tarball)
}
