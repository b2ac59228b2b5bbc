//! Takes incoming traffic over from another shaper, which redirects it to a qdisc on an ifb device.
//!
//! fsb's hook goes in ahead of the redirect, so both shape for a moment. Removing the redirect is
//! the step that decides: up to there a failure is undone, and after it what is left is only untidy.

use super::{RootQdisc, helpers};
use crate::kernel::hook::Hook;
use crate::kernel::netlink::{Filter, Link, Netlink, Qdisc};
use anyhow::{Context, Result};
use scheduler_common::layout::Direction;

/// A filter that sends an interface's incoming traffic to another shaper.
pub struct Redirect {
    filter: Filter,
    pub ifb: Link,
    /// What is on that device, such as "a cake qdisc".
    shaper: Option<String>,
}

impl Redirect {
    pub fn all_of(netlink: &mut Netlink, device: u32) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for filter in netlink.filters(device, true)? {
            let ifb = netlink.link(filter.redirects_to().unwrap_or_default())?;
            let Some(ifb) = ifb.filter(|it| it.kind == "ifb" && helpers::owner(it).is_none())
            else {
                continue;
            };
            // Without a qdisc it is some other tool's, unless it has a name of sqm-scripts' making.
            let shaper = RootQdisc::of(netlink, &ifb)?.foreign();
            if shaper.is_some() || ifb.name.starts_with("ifb4") {
                all.push(Self { filter, ifb, shaper });
            }
        }
        Ok(all)
    }

    /// Says that `link` has another shaper for incoming traffic, if it has.
    pub fn warning(netlink: &mut Netlink, link: &Link) -> Result<Option<String>> {
        let (name, all) = (&link.name, Self::all_of(netlink, link.index)?);
        Ok(all.first().map(|Self { ifb, shaper, .. }| {
            format!(
                "another shaper redirects {name}'s incoming traffic to {} on {}, and no bound of \
                 fsb's covers the wait there; `fsb attach {name} --ingress --replace` takes over",
                shaper.as_deref().unwrap_or("a queue"),
                ifb.name
            )
        }))
    }

    fn describe(&self) -> String {
        let Filter { kind, priority, actions, .. } = &self.filter;
        let others =
            Vec::from_iter(actions.iter().map(|it| &*it.kind).filter(|&it| it != "mirred"));
        let with = match others[..] {
            [] => String::new(),
            _ => format!(", with its {} action", others.join(" and ")),
        };
        format!(
            "the redirect to {} (the {kind} filter of priority {priority}{with})",
            self.ifb.name
        )
    }
}

/// What came of a takeover.
#[derive(Default)]
pub struct Removal {
    /// Each reads like "the device ifb4wan0".
    pub removed: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Default)]
pub(super) struct Takeover {
    device: u32,
    redirects: Vec<Redirect>,
    /// Whether they are all that an `ingress` qdisc holds, which then goes with them.
    fill_qdisc: bool,
    /// Whether that qdisc must go first. Before tcx, fsb's hooks need a `clsact` in its place.
    must_make_room: bool,
    made_room: bool,
    outcome: Removal,
}

impl Takeover {
    /// Changes nothing. `installs` says that a new hook is to go in.
    pub fn plan(
        netlink: &mut Netlink,
        link: &Link,
        direction: Direction,
        installs: bool,
    ) -> Result<Self> {
        let (device, redirects) = (link.index, Redirect::all_of(netlink, link.index)?);
        if redirects.is_empty() {
            return Ok(Self::default());
        }
        let filters = netlink.filters(device, true)?;
        let fill_qdisc = netlink.qdiscs(device)?.iter().any(|qdisc| qdisc.kind == "ingress")
            && filters.iter().filter(|it| it.is_rule()).count() == redirects.len();
        let must_make_room = installs
            && fill_qdisc
            && redirects.iter().all(|it| it.filter.can_be_restored())
            && !Hook { device, ingress: true }.uses_tcx()?;
        let mut takeover =
            Self { device, redirects, fill_qdisc, must_make_room, ..Self::default() };
        if direction == Direction::EGRESS {
            if !must_make_room {
                return Ok(Self::default());
            }
            takeover.outcome.warnings.push(format!(
                "on this kernel fsb cannot run beside the other shaper's redirect, so incoming \
                 traffic is now unshaped; `fsb attach {} --ingress` shapes it",
                link.name
            ));
        }
        Ok(takeover)
    }

    pub fn make_room(&mut self, netlink: &mut Netlink) -> Result<()> {
        if self.must_make_room {
            netlink.delete_ingress_qdisc(self.device).context("cannot remove the ingress qdisc")?;
            self.made_room = true;
        }
        Ok(())
    }

    /// Undoes [`Self::make_room`], once fsb's own hook has gone again.
    pub fn put_back(&self, netlink: &mut Netlink) -> Result<()> {
        if !self.made_room {
            return Ok(());
        }
        netlink.add_ingress_qdisc(self.device)?;
        self.redirects.iter().try_for_each(|it| netlink.restore_filter(self.device, &it.filter))
    }

    /// If it fails, it has changed nothing.
    pub fn remove_redirects(&mut self, netlink: &mut Netlink) -> Result<()> {
        let Removal { removed, warnings } = &mut self.outcome;
        if self.fill_qdisc {
            if !self.made_room {
                netlink.delete_ingress_qdisc(self.device).context("cannot remove the redirect")?;
            }
            removed.extend(self.redirects.iter().map(Redirect::describe));
            removed.push("the ingress qdisc, which held nothing else".into());
            return Ok(());
        }
        for redirect in &self.redirects {
            let deleted = netlink.delete_ingress_filter(self.device, &redirect.filter);
            match deleted.with_context(|| format!("cannot remove {}", redirect.describe())) {
                Ok(()) => removed.push(redirect.describe()),
                Err(error) if removed.is_empty() => return Err(error),
                Err(error) => warnings.push(format!("{error:#}")),
            }
        }
        Ok(())
    }

    /// Removes the ifb devices that nothing sends to any more.
    pub fn finish(mut self, netlink: &mut Netlink) -> Removal {
        self.redirects.sort_by_key(|it| it.ifb.index);
        self.redirects.dedup_by_key(|it| it.ifb.index);
        let Removal { removed, warnings } = &mut self.outcome;
        for Redirect { ifb: Link { index, name, .. }, shaper, .. } in &self.redirects {
            let with = shaper.as_ref().map(|it| format!(", which had {it}")).unwrap_or_default();
            let mut remove = || match is_in_use(netlink, *index)? {
                true => Ok(false),
                false => netlink.delete_link(*index).map(|()| true),
            };
            match remove() {
                Ok(true) => removed.push(format!("the device {name}{with}")),
                Ok(false) => warnings.push(format!("{name} stays, as another filter sends to it")),
                Err(error) => warnings.push(format!(
                    "cannot remove the unused device {name}: {error:#}; run `ip link delete {name}`"
                )),
            }
        }
        self.outcome
    }
}

/// A redirect to a device that is gone would drop every packet.
fn is_in_use(netlink: &mut Netlink, ifb: u32) -> Result<bool> {
    let holds_filters = |qdisc: &Qdisc| qdisc.holds_filters() || qdisc.is_configured();
    for qdisc in netlink.all_qdiscs()?.into_iter().filter(holds_filters) {
        if netlink.filters_of(&qdisc)?.iter().any(|filter| filter.sends_to(ifb)) {
            return Ok(true);
        }
    }
    Ok(false)
}
