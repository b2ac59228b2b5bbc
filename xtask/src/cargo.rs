//! Builds the project's own programs.

use crate::shell::{Run, step};
use anyhow::{Context, Result};
use serde_json::Value;
use std::path::PathBuf;
use std::process::Command;

pub fn cargo() -> Command {
    Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
}

/// The release build of `fsb`.
pub fn fsb() -> Result<PathBuf> {
    build("--bins", "fsb")
}

/// Builds `targets` for release and returns the executable called `name`. It always selects the
/// whole workspace, so that dependencies are built once, with one set of features.
pub fn build(targets: &str, name: &str) -> Result<PathBuf> {
    step(&format!("Building {name}"));
    let mut build = cargo();
    build.args([
        "build",
        "--release",
        "--locked",
        "--workspace",
        "--message-format=json-render-diagnostics",
        targets,
    ]);
    let messages = build.read()?;
    let mut artifacts =
        messages.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let found = artifacts.find_map(|it| {
        it["executable"].as_str().filter(|_| it["target"]["name"] == name).map(PathBuf::from)
    });
    found.with_context(|| format!("cargo built no {name}"))
}
