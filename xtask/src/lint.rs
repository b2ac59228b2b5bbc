//! `cargo xtask lint`.

use crate::cargo::cargo;
use crate::ebpf;
use crate::shell::{Run, step, tool};
use anyhow::{Context, Result, ensure};

pub fn run() -> Result<()> {
    check_format()?;
    step("Checking lints");
    cargo().args(["check", "--locked", "--workspace"]).run()?;
    // The end-to-end tests are left out of `--all-targets` as they are of `cargo test`.
    for targets in ["--all-targets", "--test=e2e"] {
        cargo()
            .args(["clippy", "--locked", "--workspace", targets, "--", "--deny", "warnings"])
            .run()?;
    }
    ebpf::lint()
}

/// The checks that compile nothing, and so take only seconds.
pub fn check_format() -> Result<()> {
    step("Checking the format");
    ebpf::check_fresh()?;
    cargo().args(["fmt", "--all", "--check"]).run()?;
    for apart in ["fuzz", "scheduler-ebpf"] {
        cargo().args(["fmt", "--check", &format!("--manifest-path={apart}/Cargo.toml")]).run()?;
    }
    Ok(())
}

/// Uses only time that no other process wants, and prints nothing before the end.
pub fn run_when_idle() -> Result<()> {
    let mut lint = tool("chrt");
    lint.args(["--idle", "0"]).arg(std::env::current_exe()?).arg("lint");
    let output = lint.output().context("cannot run chrt")?;
    eprint!("{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
    ensure!(output.status.success(), "`cargo xtask lint` failed ({})", output.status);
    Ok(())
}
