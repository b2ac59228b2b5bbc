//! Builds the project's own programs.

use crate::arch::Arch;
use crate::cross;
use crate::shell::{Run, project_root, step, tool};
use anyhow::{Context, Result};
use serde_json::Value;
use std::path::PathBuf;
use std::process::Command;

pub fn cargo() -> Command {
    Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
}

/// The release build of `fsb`.
pub fn fsb() -> Result<PathBuf> {
    build(Arch::HOST, "--bins", "fsb")
}

/// A release build of `fsb` that needs no library.
pub fn static_fsb(arch: Arch) -> Result<PathBuf> {
    if arch != Arch::HOST {
        return build(arch, "--bin=fsb", "fsb");
    }
    // Cargo would build every dependency again for this flag, which only linking needs.
    let library = artifact(arch, "--bins", "scheduler_user")?;
    let library =
        PathBuf::from(library["filenames"][0].as_str().context("cargo names no library")?);
    let folder = library.parent().context("the library is in no folder")?;
    let folder = if folder.ends_with("deps") { folder.into() } else { folder.join("deps") };
    let program = project_root().join("target/static/fsb");
    std::fs::create_dir_all(program.with_file_name(""))?;
    let mut link = tool(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
    link.args([
        "--edition=2024",
        "-O",
        "-Ctarget-feature=+crt-static",
        "scheduler-user/src/main.rs",
    ]);
    link.arg(format!("--extern=scheduler_user={}", library.display()));
    link.arg(format!("-Ldependency={}", folder.display())).arg("-o").arg(&program).run()?;
    Ok(program)
}

/// Builds `targets` for release and returns the executable called `name`.
pub fn build(arch: Arch, targets: &str, name: &str) -> Result<PathBuf> {
    step(&format!("Building {name} for {}", arch.debian()));
    let built = artifact(arch, targets, name)?;
    built["executable"].as_str().map(PathBuf::from).with_context(|| format!("{name} is no program"))
}

/// It always selects the whole workspace, so that dependencies are built once, with one set of features.
fn artifact(arch: Arch, targets: &str, name: &str) -> Result<Value> {
    let mut build = cargo();
    build.args([
        "build",
        "--release",
        "--locked",
        "--workspace",
        "--message-format=json-render-diagnostics",
    ]);
    if arch != Arch::HOST {
        cross::retarget(&mut build, arch)?;
    }
    let messages = build.arg(targets).read()?;
    let mut artifacts =
        messages.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    artifacts
        .find(|it| it["target"]["name"] == name)
        .with_context(|| format!("cargo built no {name}"))
}
