//! Builds the kernel programs. The result is kept in the repository, so that installing fsb takes
//! stable Rust alone, with a hash of the source that it was built from.

use crate::apt;
use crate::cargo::cargo;
use crate::shell::{Run, project_root, step, tool, tool_path};
use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const TARGET: &str = "bpfel-unknown-none";
/// Each program, the features to build it with, and where its object is kept.
const OBJECTS: [(&str, &str, &str); 5] = [
    ("relay", "", "scheduler-user/bpf/relay.o"),
    ("floor", "", "tests/bpf/floor.o"),
    ("onlooker", "", "tests/bpf/onlooker.o"),
    ("qdisc", "", "scheduler-user/bpf/qdisc.o"),
    ("qdisc", "compact", "scheduler-user/bpf/qdisc-compact.o"),
];
const HASH_FILE: &str = "scheduler-user/bpf/source.sha256";
const SOURCES: [&str; 5] = [
    "scheduler-common/Cargo.toml",
    "scheduler-common/src",
    "scheduler-ebpf/Cargo.lock",
    "scheduler-ebpf/Cargo.toml",
    "scheduler-ebpf/src",
];
/// A part of the name of each function that `core` panics with.
const PANIC_SYMBOL: &[u8] = b"panicking";
const LINKER_VERSION: &str = "0.13.0";

/// Where `core` for the BPF target comes from.
enum Toolchain {
    /// The user's own compiler, building it from rustup's `rust-src`.
    FromSource,
    /// Debian 12's `rustc-web`, which has it compiled.
    Debian,
}

impl Toolchain {
    fn find() -> Result<Self> {
        let sysroot = tool("rustc").args(["--print", "sysroot"]).read()?;
        let has_source =
            || Path::new(sysroot.trim()).join("lib/rustlib/src/rust/library/core").exists();
        if has_source() {
            return Ok(Self::FromSource);
        }
        if apt::offers("libstd-rust-web-dev-bpf")
            || !tool("rustup").args(["component", "add", "rust-src"]).succeeds()
        {
            apt::ensure(&["rustc-web", "rust-web-clippy", "libstd-rust-web-dev-bpf"]).context(
                "found no `core` for the BPF target; run `rustup component add rust-src`",
            )?;
            return Ok(Self::Debian);
        }
        Ok(Self::FromSource)
    }

    fn rustc(&self) -> &'static str {
        match self {
            Self::FromSource => "rustc",
            Self::Debian => "/usr/bin/rustc",
        }
    }

    fn cargo(&self, subcommand: &str) -> Command {
        let mut command = match (self, subcommand) {
            (Self::Debian, "clippy") => Command::new("/usr/bin/cargo-clippy"),
            _ => cargo(),
        };
        command.current_dir("scheduler-ebpf").args([
            subcommand,
            "--release",
            "--locked",
            "--target",
            TARGET,
        ]);
        command.args(["--target-dir", "target"]);
        if let Self::FromSource = self {
            command.arg("-Zbuild-std=core");
        }
        // Inline assembly for BPF is not stable yet. Paths would tie the object to this checkout.
        // With copies kept in order, the linker would clear memory a byte at a time.
        let remap = format!("--remap-path-prefix={}=", project_root().display());
        let flags =
            ["-Ctarget-cpu=v3", "-Clink-arg=--disable-expand-memcpy-in-order", &remap].join("\x1f");
        command
            .env("RUSTC", self.rustc())
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_ENCODED_RUSTFLAGS", flags);
        command
    }

    /// bpf-linker must be built with the compiler's own version of LLVM.
    fn ensure_linker(&self) -> Result<()> {
        if tool("bpf-linker").arg("--version").succeeds() {
            return Ok(());
        }
        let version = tool(self.rustc()).arg("-vV").read()?;
        let llvm =
            version.split_once("LLVM version: ").and_then(|(_, rest)| rest.split('.').next());
        let llvm = llvm.context("rustc does not name its LLVM")?;
        apt::ensure(&[&format!("llvm-{llvm}-dev")])?;
        step("Installing bpf-linker");
        cargo()
            .args([
                "install",
                "bpf-linker",
                "--locked",
                "--version",
                LINKER_VERSION,
                "--no-default-features",
            ])
            .arg(format!("--features=llvm-{llvm}"))
            .env("PATH", format!("/usr/lib/llvm-{llvm}/bin:{}", tool_path()))
            .run()
    }
}

pub fn build() -> Result<()> {
    let toolchain = Toolchain::find()?;
    toolchain.ensure_linker()?;
    step("Building the kernel programs");
    for (program, features, object) in OBJECTS {
        toolchain
            .cargo("build")
            .args(["--quiet", "--bin", program, "--features", features])
            .run()?;
        let bytes = fs::read(format!("scheduler-ebpf/target/{TARGET}/release/{program}"))?;
        ensure!(
            !bytes.windows(PANIC_SYMBOL.len()).any(|window| window == PANIC_SYMBOL),
            "{program} can panic, and no verifier would take it; look for a new index or division"
        );
        fs::write(object, bytes)?;
    }
    Ok(fs::write(HASH_FILE, hash()?)?)
}

pub fn lint() -> Result<()> {
    Toolchain::find()?.cargo("clippy").args(["--", "--deny", "warnings"]).run()
}

pub fn check_fresh() -> Result<()> {
    ensure!(
        fs::read_to_string(HASH_FILE)? == hash()?,
        "the compiled kernel programs are older than their source; run `cargo xtask build-ebpf` and commit them"
    );
    Ok(())
}

/// Hashes the source together with the objects, so that neither can change alone.
fn hash() -> Result<String> {
    let mut files = OBJECTS.map(|(_, _, object)| PathBuf::from(object)).to_vec();
    SOURCES.iter().try_for_each(|source| list(Path::new(source), &mut files))?;
    files.sort();
    let mut hasher = Sha256::new();
    for file in files {
        hasher.update(file.as_os_str().as_encoded_bytes());
        hasher.update(Sha256::digest(fs::read(&file)?));
    }
    Ok(format!("{:x}\n", hasher.finalize()))
}

fn list(path: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    if path.is_dir() {
        return path.read_dir()?.try_for_each(|entry| list(&entry?.path(), files));
    }
    // Editors leave other files beside the source.
    if path
        .extension()
        .is_some_and(|extension| ["rs", "toml", "lock"].iter().any(|known| extension == *known))
    {
        files.push(path.into());
    }
    Ok(())
}
