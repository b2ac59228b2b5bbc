//! `fsb top`.

use crate::attachment::{Status, find_link};
use crate::kernel::{netlink::Netlink, privileges};
use anyhow::{Result, ensure};
use std::io::IsTerminal;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Args {
    /// Only this interface
    #[arg(value_name = "IFACE")]
    interface: Option<String>,

    /// The time between readings, which the rates and delays cover
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(3600);
    let interval = humantime::parse_duration(text).ok().filter(|time| allowed.contains(time));
    interval.ok_or("give a time from 100ms to 1h, with its unit")
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(
        std::io::stdout().is_terminal(),
        "fsb top needs a terminal; for a file or a pipe, use `fsb status` or `fsb status --json`"
    );
    privileges::check()?;
    let mut netlink = Netlink::open()?;
    // By name, so that a link that is made again stays in view.
    let only = args.interface.as_ref().map(|name| find_link(&mut netlink, name)).transpose()?;
    crate::top::run(args.interval, || {
        let mut all = Status::readable(&mut netlink)?;
        all.retain(|status| only.as_ref().is_none_or(|link| link.name == status.device));
        Ok(all)
    })
}
