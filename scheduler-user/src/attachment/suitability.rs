//! Whether a link can be scheduled, and what a policy comes to on it.

use super::helpers;
use crate::config::{Mistake, Policy, suggestion};
use crate::human;
use crate::kernel::device;
use crate::kernel::netlink::{Link, LinkType, Netlink};
use crate::schedule::{Backpressure, LinkFacts, Schedule};
use anyhow::{Result, bail, ensure};
use scheduler_common::Rate;
use scheduler_common::layout::{Backend, Direction};

/// The link that a user has named.
pub fn find_link(netlink: &mut Netlink, name: &str) -> Result<Link> {
    if let Some(link) = netlink.link_named(name)? {
        return Ok(link);
    }
    let links = netlink.links()?;
    let guess = suggestion(name, links.iter().map(|link| link.name.as_str()));
    bail!(
        "no such interface `{}`; {}`ip link` lists those of this network namespace",
        human::printable(name),
        guess
    )
}

/// Fails for a device that no settings could schedule.
pub fn check_link(link: &Link) -> Result<()> {
    ensure!(
        helpers::owner(link).is_none(),
        "{} is a helper device of fsb's own; name a real interface",
        link.name
    );
    ensure!(
        link.link_type != LinkType::Other,
        "{} carries neither Ethernet nor plain IP; fsb cannot schedule it",
        link.name
    );
    Ok(())
}

/// The facts of `link` that a schedule under `policy` depends on, and no others.
pub fn link_facts(link: &Link, policy: &Policy, backend: Backend) -> LinkFacts {
    // The relay's tap device always splits.
    let whole = !policy.splits() && backend == Backend::QDISC;
    let unshaped = policy.shaped_rate().is_none();
    LinkFacts {
        mtu: link.mtu,
        ethernet: link.link_type == LinkType::Ethernet,
        speed: unshaped.then(|| device::speed(link)).flatten(),
        gso_max_size: if whole { link.gso_max_size } else { 0 },
        backpressure: if unshaped { Backpressure::of_kind(&link.kind) } else { Backpressure::Firm },
    }
}

/// The most that an attachment needs room for, at any rate that autorate may give it.
pub(super) struct Peak {
    pub rate: Rate,
    pub threshold: u16,
}

impl Peak {
    fn of(Schedule { rate, settings, .. }: &Schedule) -> Self {
        Self {
            rate: rate.unwrap_or(Rate::MAX),
            threshold: settings.classes[settings.last].threshold,
        }
    }
}

/// As [`Schedule::new`], with what the back end asks besides.
pub(super) fn schedule_for(
    policy: &Policy,
    link: &LinkFacts,
    direction: Direction,
    backend: Backend,
) -> Result<(Schedule, Peak), Mistake> {
    let schedule = Schedule::new(policy, link, direction)?;
    let fastest = super::autorate::fastest(policy, link, direction)?;
    if backend == Backend::RELAY && !schedule.settings.shaped {
        return Err(Mistake::new(
            "the relay back end, which serves kernels without BPF qdiscs, needs a rate; give one a little below the link's",
        ));
    }
    let peak = Peak::of(fastest.as_ref().unwrap_or(&schedule));
    Ok((schedule, peak))
}
