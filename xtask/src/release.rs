//! Builds the releases from git history, for the tests of upgrades and as the relay's peer.

use crate::cache;
use crate::cargo::cargo;
use crate::shell::{Run, tool};
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The commit of each release, oldest first.
const COMMITS: [&str; 2] = ["7134080", "8a37fe8"];
const CRATES: [&str; 3] = ["scheduler-chart", "scheduler-common", "scheduler-user"];
const FILES: [&str; 2] = ["example.yaml", "fsb.yaml"];

/// A list like `PATH` with a folder for each release. It holds that release's `fsb`, lightly
/// optimised, and the configuration files that it shipped.
pub fn for_tests() -> Result<PathBuf> {
    let folder = |(commit, units): (&str, u32)| {
        let mut quick = cargo_build();
        // With our build folder and the whole workspace's features, it reuses our dependencies.
        quick.arg("--workspace").env("CARGO_BUILD_BUILD_DIR", build_folder()?);
        // Cargo would take its crates for ours or another release's, unless their profiles differ.
        for setting in ["opt-level=1".into(), format!("codegen-units={units}")] {
            quick.args(CRATES.map(|it| format!("--config=profile.release.package.{it}.{setting}")));
        }
        get("release", commit, quick)
    };
    let folders = COMMITS.into_iter().zip(16..).map(folder).collect::<Result<Vec<_>>>()?;
    Ok(std::env::join_paths(folders)?.into())
}

/// The first release's folder. It is built as its users had it, since its speed is compared with ours.
pub fn for_benchmarks() -> Result<PathBuf> {
    get("optimised-release", COMMITS[0], cargo_build())
}

fn cargo_build() -> Command {
    let mut build = cargo();
    build.args(["build", "--release", "--locked", "--bin=fsb", "--target-dir=target"]);
    build
}

fn get(name: &str, commit: &str, build: Command) -> Result<PathBuf> {
    let doing = format!("Building the release of commit {commit}");
    cache::get_or_make(&format!("{name}-{commit}"), &doing, |work| make(work, commit, build))
}

fn make(work: &Path, commit: &str, mut build: Command) -> Result<PathBuf> {
    ensure!(
        tool("git").args(["cat-file", "-e", &format!("{commit}^{{commit}}")]).succeeds(),
        "the tests of upgrades build commit {commit}, which git does not find here; \
         work in a clone with its whole history, as after `git fetch --unshallow`"
    );
    let [archive, source, kept] = ["source.tar", "source", "kept"].map(|it| work.join(it));
    [&source, &kept].into_iter().try_for_each(fs::create_dir)?;
    tool("git").args(["archive", commit, "--output"]).arg(&archive).run()?;
    tool("tar").arg("--extract").arg("--file").arg(&archive).current_dir(&source).run()?;
    build.current_dir(&source).run()?;

    fs::copy(source.join("target/release/fsb"), kept.join("fsb"))?;
    for file in FILES {
        fs::copy(source.join("packaging").join(file), kept.join(file))?;
    }
    Ok(kept)
}

fn build_folder() -> Result<String> {
    let metadata = cargo().args(["metadata", "--no-deps", "--format-version=1"]).read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    Ok(metadata["build_directory"].as_str().context("cargo names no build folder")?.into())
}
