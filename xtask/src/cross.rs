//! Builds for another architecture than this machine's. The programs are static.

use crate::arch::Arch;
use crate::archive::Archive;
use crate::shell::{Run, tool};
use crate::{apt, cache};
use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

/// Makes a `cargo build` one for `arch`.
pub fn retarget(build: &mut Command, arch: Arch) -> Result<()> {
    let gcc = format!("gcc-{}-linux-gnu", arch.machine().replace('_', "-"));
    apt::ensure(&[&gcc, &format!("libc6-dev-{}-cross", arch.debian())])?;
    let target = arch.rust_target();
    build.args(["--target", &target]);
    let linker = format!("-Clinker={}", arch.gnu_tool("gcc"));
    let mut flags = vec![linker, "-Ctarget-feature=+crt-static".into()];
    if !has_own_library(&target)? {
        flags.push(format!("--sysroot={}", debian_sysroot(arch)?.display()));
        // The two compilers would else keep rebuilding each other's build scripts.
        build.env("RUSTC", DEBIAN_RUSTC).arg("--target-dir=target/cross");
    }
    build.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(())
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
    let doing = format!("Fetching Debian's Rust library for {}", arch.debian());
    let root = cache::get_or_make(&format!("rust-{version}-{}", arch.debian()), &doing, |work| {
        let fetch = |suite| {
            let archive = Archive::open(&work.join(suite), suite, "main", arch)?;
            archive.unpack([format!("libstd-rust-web-dev={version}")])
        };
        fetch("bookworm-security").or_else(|_| fetch("bookworm")).with_context(advice)
    })?;
    Ok(fs::canonicalize(root)?.join("usr"))
}
