//! `fsb attach`.

use super::target::{Target, close};
use crate::attachment::{Manager, Redirect, Request, find_link};
use crate::config::Policy;
use anyhow::Result;
use scheduler_common::layout::Direction;

#[derive(clap::Args)]
pub struct Args {
    /// Take over from another shaper: destroy its qdisc, and with --ingress its redirect and ifb device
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
    let applied =
        manager.attach(&Request { link, direction, policy, replace: *replace, managed, pod: None });
    if *replace && applied.is_ok() && direction == Direction::EGRESS {
        // The other half of the shaper that was just replaced.
        let incoming = Redirect::warning(&mut manager.netlink, link).unwrap_or_default();
        manager.warnings.extend(incoming);
    }
    close(manager);
    target.report(&applied.map_err(|error| target.locate(file.as_ref(), error))?)
}
