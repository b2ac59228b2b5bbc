//! `fsb set`.

use super::target::{Target, close, find_link};
use crate::attachment::{Manager, Request};
use anyhow::{Context, Result, bail};
use scheduler_common::layout::Direction;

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
    let (name, direction) = (&link.name, target.direction());
    let attach = format!(
        "fsb attach {name}{}",
        if direction == Direction::INGRESS { " --ingress" } else { "" }
    );
    let found = manager
        .inspect(link.index, direction)
        .with_context(|| format!("cannot change {name} {direction}"))?;
    let Some((state, record)) = found else {
        bail!("fsb is not attached to {name} {direction}; run `{attach}` first");
    };
    if let Some(problem) = state.problem().filter(|_| !state.schedules()) {
        bail!("{name} {direction} is {problem}; run `{attach}` again");
    }
    let policy = &target.policy(file.as_ref(), &record.policy)?;
    let applied = manager.change(
        &Request { link, direction, policy, replace: false, managed: record.managed, pod: None },
        state,
    );
    close(manager);
    target.report(&applied.map_err(|error| target.locate(file.as_ref(), error))?)
}
