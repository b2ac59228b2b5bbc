//! Runs the laboratory program of the tests crate, on the host or in a guest.

use crate::shell::{Run, as_root, step};
use crate::vm::{Clock, Guest};
use crate::{apt, cargo};
use anyhow::Result;
use std::time::Duration;

/// What the laboratory runs, besides fsb.
pub const TOOLS: [&str; 4] = ["iproute2", "ethtool", "strace", "nftables"];
const LIMIT: Duration = Duration::from_secs(4 * 3600);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    Qdisc,
    Relay,
}

#[derive(Clone, Copy)]
pub enum Platform<'a> {
    Host(Backend),
    /// A guest runs the qdisc, on this series of kernels.
    Guest(&'a str, Clock),
}

pub fn run(platform: Platform, arguments: &[&str]) -> Result<()> {
    run_with(platform, &[], arguments)
}

/// Each of `variables` is like `NAME=value`.
pub fn run_with(platform: Platform, variables: &[String], arguments: &[&str]) -> Result<()> {
    apt::ensure(&TOOLS)?;
    let backend = if let Platform::Host(Backend::Relay) = platform { "relay" } else { "qdisc" };
    let fsb = cargo::fsb()?;
    let mut command = vec![format!("FSB={}", fsb.display()), format!("FSB_BACKEND={backend}")];
    command.extend_from_slice(variables);
    command.push(fsb.with_file_name("lab").display().to_string());
    command.extend(arguments.iter().copied().map(String::from));
    let Platform::Guest(series, clock) = platform else {
        return as_root("env").args(command).run();
    };
    let guest = Guest::new(series, clock)?;
    step(&format!("Booting Linux {} in QEMU", guest.release()));
    command.insert(0, "env".into());
    guest.run(&command, LIMIT, |line| println!("{line}"))
}
