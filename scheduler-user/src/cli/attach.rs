//! `fsb attach`.

use super::target::{Target, close, find_link};
use crate::attachment::{Manager, Request};
use crate::config::Policy;
use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    /// Destroy a qdisc that someone else configured
    #[arg(long)]
    replace: bool,

    #[command(flatten)]
    target: Target,
}

pub fn run(Args { replace, target }: &Args) -> Result<()> {
    let file = target.read_file()?;
    let policy = &target.policy(file.as_ref(), &Policy::default())?;
    let mut manager = Manager::open()?;
    let link = &find_link(&mut manager.netlink, &target.interface)?;
    let direction = target.direction();
    let managed = manager.find(link.index, direction).and_then(|it| it.record().ok()?.managed);
    let applied = manager.attach(&Request { link, direction, policy, replace: *replace, managed });
    close(manager);
    target.report(&applied.map_err(|error| target.locate(file.as_ref(), error))?)
}
