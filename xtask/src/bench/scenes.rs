//! `cargo xtask bench scenes` and `random`.

use crate::lab::{self, Backend, Platform};
use anyhow::Result;

#[derive(clap::Args)]
pub struct Flags {
    /// For `scenes`: these rates instead of each scene's own links, such as 5mbit
    #[arg(long, value_name = "RATE,...", value_delimiter = ',')]
    rate: Vec<String>,
    /// For `scenes`: these round trips instead of each scene's own links, such as 60ms
    #[arg(long, value_name = "TIME,...", value_delimiter = ',')]
    rtt: Vec<String>,
    /// For `scenes`, `random` and `rrul`: more flags for `fsb attach`, such as "--flows off"
    #[arg(long, value_name = "FLAGS", allow_hyphen_values = true)]
    fsb_flags: Option<String>,
    /// For `scenes`: leave out CAKE, and the targets that need it
    #[arg(long)]
    alone: bool,
    /// For `random`: the first scene's seed
    #[arg(long, default_value_t = 5000)]
    seed: u64,
    /// For `random`: how many scenes to play
    #[arg(long, default_value_t = 48)]
    count: u64,
    /// For `random`: play on this machine, with model senders and a model of CAKE
    #[arg(long, conflicts_with = "fsb_flags")]
    model: bool,
}

impl Flags {
    pub fn for_fsb(&self) -> String {
        format!("--fsb-flags={}", self.fsb_flags.as_deref().unwrap_or_default())
    }
}

pub fn run(guest: Platform, only: &[String], flags: &Flags) -> Result<()> {
    let mut arguments = vec!["scenes".into(), flags.for_fsb()];
    for (flag, values) in [("only", only), ("rate", &flags.rate), ("rtt", &flags.rtt)] {
        arguments.extend(values.iter().map(|value| format!("--{flag}={value}")));
    }
    arguments.extend(flags.alone.then(|| "--alone".into()));
    lab::run(guest, &arguments.iter().map(String::as_str).collect::<Vec<_>>())
}

pub fn random(guest: Platform, flags: &Flags) -> Result<()> {
    let (seed, count) = (format!("--seed={}", flags.seed), format!("--count={}", flags.count));
    if flags.model {
        return lab::run(Platform::Host(Backend::Relay), &["random", &seed, &count, "--model"]);
    }
    lab::run(guest, &["random", &seed, &count, &flags.for_fsb()])
}
