//! `cargo xtask soak`.

use crate::lab::{self, Backend, Platform};
use crate::vm::Clock;
use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// The least packets to account for, with each back end
    #[arg(long, default_value_t = 10_000_000)]
    pub packets: u64,
    /// Attach and detach cycles, with each back end
    #[arg(long, default_value_t = 1000)]
    pub cycles: u64,
    /// Only this back end: the relay on the host, or the qdisc in a guest with two processors
    #[arg(long)]
    pub backend: Option<Backend>,
    /// The guest's kernel
    #[arg(long, default_value = "7.3")]
    pub kernel: String,
}

pub fn run(args: &Args) -> Result<()> {
    let options = [
        format!("--seed={}", args.seed),
        format!("--packets={}", args.packets),
        format!("--cycles={}", args.cycles),
    ];
    let command: Vec<_> = ["soak"].into_iter().chain(options.iter().map(String::as_str)).collect();
    let platforms = [
        (Backend::Relay, Platform::Host(Backend::Relay)),
        (Backend::Qdisc, Platform::Guest(&args.kernel, Clock::Real { cpus: 2 })),
    ];
    let mut chosen = platforms
        .into_iter()
        .filter(|&(backend, _)| args.backend.is_none_or(|only| only == backend));
    chosen.try_for_each(|(_, platform)| lab::run(platform, &command))
}
