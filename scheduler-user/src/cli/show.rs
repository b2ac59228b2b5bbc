//! `fsb show`.

use crate::attachment::Status;
use crate::config::printing;
use crate::terminal;
use anyhow::{Result, bail};
use scheduler_common::layout::Direction;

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
    let attached = Status::of_interface(args.interface.as_deref())?;
    for status in &attached {
        if let Some(complaint) = status.settings.complaint() {
            bail!("cannot show {} {}: {complaint}", status.device, status.direction);
        }
    }
    let entry = |Status { device, direction, settings, .. }| {
        let incoming = direction == Direction::INGRESS.name();
        let direction = if incoming { Direction::INGRESS } else { Direction::EGRESS };
        // `attach --config` looks for the name that it is given, which may be an alternative one.
        let name = args.interface.clone().unwrap_or(device);
        ((name, direction), if args.all { settings.effective } else { settings.stated })
    };
    let policies = attached.into_iter().map(entry).collect();
    terminal::answer(printing::to_yaml(&policies).trim_end())
}
