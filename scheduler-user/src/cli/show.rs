//! `fsb show`.

use super::target::find_link;
use crate::attachment::Status;
use crate::config::printing;
use crate::kernel::{netlink::Netlink, privileges};
use anyhow::{Result, bail};
use scheduler_common::layout::Direction;
use std::io::Write;

#[derive(clap::Args)]
pub struct Args {
    /// Only this interface
    #[arg(value_name = "IFACE")]
    interface: Option<String>,

    /// Write out the settings that are at their defaults too
    #[arg(long)]
    all: bool,
}

pub fn run(args: &Args) -> Result<()> {
    privileges::check()?;
    let mut netlink = Netlink::open()?;
    let link = args.interface.as_ref().map(|name| find_link(&mut netlink, name)).transpose()?;
    let attached = Status::all(&mut netlink, link.as_ref().map(|link| link.index))?;
    if let Some(link) = link.filter(|_| attached.is_empty()) {
        bail!("fsb is not attached to {0}; run `fsb attach {0}` first", link.name);
    }
    let entry = |Status { device, direction, settings, .. }| {
        let incoming = direction == Direction::INGRESS.name();
        let direction = if incoming { Direction::INGRESS } else { Direction::EGRESS };
        // `attach --config` looks for the name that it is given, which may be an alternative one.
        let name = args.interface.clone().unwrap_or(device);
        ((name, direction), if args.all { settings.effective } else { settings.stated })
    };
    let policies = attached.into_iter().map(entry).collect();
    Ok(write!(std::io::stdout(), "{}", printing::to_yaml(&policies))?)
}
