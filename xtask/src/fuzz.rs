//! `cargo xtask fuzz`: runs the coverage-guided fuzzers in fuzz/.

use crate::cargo::cargo;
use crate::shell::{Run, step, tool};
use crate::{apt, arch::Arch};
use anyhow::Result;
use std::fs;

const TARGETS: [&str; 6] = ["captures", "imports", "packets", "records", "settings", "units"];
const FOLDER: &str = "target/fuzz";
/// What cargo-fuzz passes, without the sanitizers that need a nightly compiler. The parsers have no
/// `unsafe`.
const FLAGS: &str = "--cfg=fuzzing -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table -Cllvm-args=-sanitizer-coverage-trace-compares";

#[derive(clap::Args)]
pub struct Args {
    /// The targets to run [default: all]
    #[arg(value_parser = TARGETS)]
    targets: Vec<String>,
    /// How long each runs
    #[arg(long, default_value_t = 180)]
    seconds: u32,
}

pub fn run(args: &Args) -> Result<()> {
    apt::ensure(&["g++"])?;
    // With a target named, build scripts are spared the flags.
    let target = Arch::HOST.rust_target();
    let mut build = cargo();
    build.args(["build", "--release", "--locked", "--manifest-path=fuzz/Cargo.toml"]);
    build.args(["--target", &target, "--target-dir", FOLDER]).env("RUSTFLAGS", FLAGS).run()?;
    let chosen = |name: &&str| args.targets.is_empty() || args.targets.iter().any(|it| it == name);
    for name in TARGETS.into_iter().filter(chosen) {
        step(&format!("Fuzzing {name}"));
        let corpus = format!("{FOLDER}/corpus/{name}");
        fs::create_dir_all(&corpus)?;
        let mut fuzzer = tool(format!("{FOLDER}/{target}/release/{name}"));
        fuzzer.args([
            corpus,
            format!("fuzz/seeds/{name}"),
            format!("-artifact_prefix={FOLDER}/{name}-"),
        ]);
        fuzzer.arg(format!("-max_total_time={}", args.seconds));
        fuzzer.args(["-timeout=5", "-verbosity=0", "-print_final_stats=1"]).run()?;
    }
    Ok(())
}
