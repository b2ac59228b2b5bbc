//! `fsb detach`.

use super::target::{close, find_link};
use crate::attachment::Manager;
use crate::kernel::shared_map::SharedMap;
use anyhow::Result;
use scheduler_common::layout::Direction;
use std::io::Write;
use std::time::{Duration, Instant};

/// The kernel frees programs and maps only once no processor can still be using them.
const UNLOAD_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    /// The network interface
    #[arg(value_name = "IFACE")]
    interface: String,

    /// Only incoming traffic, instead of both directions
    #[arg(long)]
    ingress: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let mut manager = Manager::open()?;
    let link = find_link(&mut manager.netlink, &args.interface)?;
    let both = [Direction::INGRESS, Direction::EGRESS];
    let removed = manager.detach(link.index, if args.ingress { &both[..1] } else { &both });
    let carried = manager.remove_carried_hooks(link.index);
    close(manager);
    let removed = removed?;
    carried?;

    let deadline = Instant::now() + UNLOAD_TIMEOUT;
    while removed.iter().any(|&id| SharedMap::exists(id)) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    let outcome = if removed.is_empty() { "nothing was attached" } else { "detached" };
    Ok(writeln!(std::io::stdout(), "{}: {outcome}", link.name)?)
}
