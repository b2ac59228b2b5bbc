//! Builds for another architecture than this machine's. The programs are static.

use crate::arch::Arch;
use crate::archive::Archive;
use crate::shell::{Run, cache, step, tool};
use crate::{apt, cargo};
use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

/// A `cargo build` for `arch`.
pub fn cargo_build(arch: Arch) -> Result<Command> {
    let gcc = format!("gcc-{}-linux-gnu", arch.machine().replace('_', "-"));
    apt::ensure(&[&gcc, &format!("libc6-dev-{}-cross", arch.debian())])?;
    let (mut build, target) = (cargo::cargo(), arch.rust_target());
    build.args(["build", "--target", &target]);
    let linker = format!("-Clinker={}", arch.gnu_tool("gcc"));
    let mut flags = vec![linker, "-Ctarget-feature=+crt-static".into()];
    if !has_own_library(&target)? {
        flags.push(format!("--sysroot={}", debian_sysroot(arch)?.display()));
        // The two compilers would else keep rebuilding each other's build scripts.
        build.env("RUSTC", DEBIAN_RUSTC).arg("--target-dir=target/cross");
    }
    build.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(build)
}

/// Whether the user's own compiler has the standard library for `target`, or has just been given it.
fn has_own_library(target: &str) -> Result<bool> {
    let folder = tool("rustc").args(["--print", "target-libdir", "--target", target]).read()?;
    Ok(Path::new(folder.trim()).exists()
        || !apt::offers("rustc-web") && tool("rustup").args(["target", "add", target]).succeeds())
}

/// Holds the standard library that goes with Debian 12's `rustc-web`.
fn debian_sysroot(arch: Arch) -> Result<PathBuf> {
    let advice =
        || format!("found no Rust library for it; run `rustup target add {}`", arch.rust_target());
    apt::ensure(&["rustc-web"]).with_context(advice)?;
    let version =
        tool("dpkg-query").args(["--show", "--showformat=${Version}", "rustc-web"]).read()?;
    let root = cache()?.join(format!("rust-{version}-{}", arch.debian()));
    if !root.exists() {
        step(&format!("Fetching Debian's Rust library for {}, once", arch.debian()));
        let fetch = |suite| {
            Archive::fetch(&root, suite, "main", arch, |archive| {
                archive.unpack([format!("libstd-rust-web-dev={version}")])
            })
        };
        fetch("bookworm-security").or_else(|_| fetch("bookworm")).with_context(advice)?;
    }
    Ok(fs::canonicalize(root)?.join("usr"))
}
