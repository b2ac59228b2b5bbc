//! `cargo xtask package`: what users install, from the release build and packaging/.

pub mod debian;
pub mod tarball;

use crate::arch::Arch;
use crate::shell::{Run, tool};
use anyhow::{Context, Result};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const LICENCES: [&str; 2] = ["LICENSE-MIT", "LICENSE-GPL-2.0"];

#[derive(clap::Args)]
pub struct Args {
    /// The architecture to build for
    #[arg(long, default_value = Arch::HOST.debian())]
    arch: Arch,
}

pub fn run(&Args { arch }: &Args) -> Result<()> {
    for package in [debian::build(arch)?, tarball::build(arch)?] {
        println!("{}", package.display());
    }
    Ok(())
}

/// Copies `file` into `folder`, which it makes if need be.
fn copy_into(file: &Path, folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    fs::copy(file, folder.join(file.file_name().unwrap_or_default()))
        .map(drop)
        .with_context(|| format!("cannot copy {}", file.display()))
}

fn install_program(fsb: &Path, arch: Arch, folder: &Path) -> Result<()> {
    copy_into(fsb, folder)?;
    tool(arch.gnu_tool("strip")).arg(folder.join("fsb")).run()
}

/// Whatever the builder's umask was.
fn set_modes(root: &Path, executables: &[&str]) -> Result<()> {
    tool("chmod").args(["-R", "a=rX,u+w"]).arg(root).run()?;
    for path in executables {
        fs::set_permissions(root.join(path), Permissions::from_mode(0o755))?;
    }
    Ok(())
}
