//! `fsb detach`.

use super::target::close;
use crate::attachment::{Attachment, Manager, find_link};
use crate::terminal;
use anyhow::Result;
use scheduler_common::layout::Direction;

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

    Attachment::await_unloading(&removed);
    let outcome = if removed.is_empty() { "nothing was attached" } else { "detached" };
    terminal::answer(&format!("{}: {outcome}", link.name))
}
