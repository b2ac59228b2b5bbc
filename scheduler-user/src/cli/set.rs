//! `fsb set`.

use super::target::{Target, close};
use crate::attachment::{Manager, Request, find_link};
use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
}

/// With no settings at all it derives the thresholds anew, as after a change of MTU.
pub fn run(Args { target }: &Args) -> Result<()> {
    let file = target.read_file()?;
    let mut manager = Manager::open()?;
    let link = &find_link(&mut manager.netlink, &target.interface)?;
    let direction = target.direction();
    let (state, record) = manager.working(link, direction)?;
    let policy = &target.policy(file.as_ref(), &record.policy)?;
    let applied = manager.change(
        &Request { link, direction, policy, replace: false, managed: record.managed, pod: None },
        state,
    );
    close(manager);
    target.report(&applied.map_err(|error| target.locate(file.as_ref(), error))?)
}
