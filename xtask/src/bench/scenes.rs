//! `cargo xtask bench scenes`.

use crate::lab::{self, Platform};
use anyhow::Result;

#[derive(clap::Args)]
pub struct Flags {
    /// For `scenes`: these rates instead of each scene's own links, such as 5mbit
    #[arg(long, value_name = "RATE,...", value_delimiter = ',')]
    rate: Vec<String>,
    /// For `scenes`: these round trips instead of each scene's own links, such as 60ms
    #[arg(long, value_name = "TIME,...", value_delimiter = ',')]
    rtt: Vec<String>,
    /// For `scenes` and `rrul`: more flags for `fsb attach`, such as "--flows off"
    #[arg(long, value_name = "FLAGS", allow_hyphen_values = true)]
    fsb_flags: Option<String>,
    /// For `scenes`: leave out CAKE, and the targets that need it
    #[arg(long)]
    alone: bool,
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
