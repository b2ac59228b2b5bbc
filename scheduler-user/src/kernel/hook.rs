//! Puts a program on a device's tc hook, beside whatever other tools have there.

use super::allow_gone;
use super::bpf::Tcx;
use super::netlink::{Filter, Netlink, Qdisc};
use super::programs::Program;
use anyhow::{Context, Result, bail};
use std::os::fd::AsFd;

const NAME: &str = "fsb";
/// The name of our filters under a `clsact` that we added, and so must remove.
const NAME_OWNING_CLSACT: &str = "fsb, which added clsact";
/// Ahead of the priorities that `tc` picks by itself, and clear of those that people pick.
const EARLY_PRIORITY: u16 = 0xf5b;

#[derive(Clone, Copy)]
pub struct Hook {
    pub device: u32,
    pub ingress: bool,
}

impl Hook {
    fn tcx(self) -> Tcx {
        Tcx { device: self.device, ingress: self.ingress }
    }

    /// Goes ahead of all others, which then see each packet once, when it comes back.
    pub fn attach(self, netlink: &mut Netlink, program: &Program) -> Result<()> {
        self.attach_announcing(netlink, program, || ())
    }

    /// As [`Self::attach`], but calls `before_clsact` if it must add such a qdisc first.
    pub fn attach_announcing(
        self,
        netlink: &mut Netlink,
        program: &Program,
        before_clsact: impl FnOnce(),
    ) -> Result<()> {
        if self.uses_tcx()? {
            return self
                .tcx()
                .attach_first(program.as_fd())
                .context("cannot attach to the tcx hook");
        }
        let holder = self.holder(netlink)?;
        match &holder {
            Some(qdisc) if qdisc.kind != "clsact" && !self.ingress => bail!(
                "it has an `ingress` qdisc, beside which this kernel allows no egress filter; \
                 move those filters to a `clsact` qdisc"
            ),
            Some(_) => {}
            None => {
                before_clsact();
                netlink.add_clsact(self.device).context("cannot add a clsact qdisc")?;
            }
        }
        let ours = holder.is_none()
            || self.all_filters(netlink)?.iter().any(|filter| filter.name == NAME_OWNING_CLSACT);
        let priority = free_priority(&netlink.filters(self.device, self.ingress)?)?;
        let name = if ours { NAME_OWNING_CLSACT } else { NAME };
        netlink
            .add_filter(self.device, self.ingress, priority, name, program.as_fd())
            .context("cannot add a tc filter")
    }

    /// Undoes an [`Self::attach`] that got no further than its `clsact`.
    pub fn remove_empty_clsact(self, netlink: &mut Netlink) -> Result<()> {
        let there = self.holder(netlink)?.is_some_and(|qdisc| qdisc.kind == "clsact");
        if there && self.all_filters(netlink)?.is_empty() {
            allow_gone(netlink.delete_clsact(self.device))
        } else {
            Ok(())
        }
    }

    /// tcx is cheaper and needs no qdisc, and runs before all filters.
    pub fn uses_tcx(self) -> Result<bool> {
        Ok(self.tcx().programs()?.is_some())
    }

    fn holder(self, netlink: &mut Netlink) -> Result<Option<Qdisc>> {
        Ok(netlink.qdiscs(self.device)?.into_iter().find(Qdisc::holds_filters))
    }

    pub fn is_empty(self, netlink: &mut Netlink) -> Result<bool> {
        let no_programs = self.tcx().programs()?.is_none_or(|programs| programs.is_empty());
        Ok(no_programs && netlink.filters(self.device, self.ingress)?.is_empty())
    }

    /// Describes what runs before `program`, or without one before a program attached now.
    pub fn ahead_of(self, netlink: &mut Netlink, program: Option<u32>) -> Result<Vec<String>> {
        let programs = self.tcx().programs()?;
        let describe =
            |ids: &[u32]| Vec::from_iter(ids.iter().map(|id| format!("the tcx program {id}")));
        let mut filters = netlink.filters(self.device, self.ingress)?;
        let priority = match (program, &programs) {
            (None, Some(_)) => return Ok(Vec::new()),
            (None, None) => free_priority(&filters)?,
            (Some(ours), ids) => {
                let ids = ids.as_deref().unwrap_or_default();
                if let Some(place) = ids.iter().position(|&id| id == ours) {
                    return Ok(describe(&ids[..place]));
                }
                let Some(filter) = self.filter(netlink, ours)? else { return Ok(Vec::new()) };
                filter.priority
            }
        };
        filters.retain(|filter| filter.priority < priority);
        filters.dedup_by_key(|filter| filter.priority);
        let filters =
            filters.iter().map(|it| format!("the {} filter of priority {}", it.kind, it.priority));
        Ok(describe(&programs.unwrap_or_default()).into_iter().chain(filters).collect())
    }

    pub fn has(self, netlink: &mut Netlink, program: u32) -> Result<bool> {
        Ok(self.tcx_has(program)? || self.filter(netlink, program)?.is_some())
    }

    /// Does nothing if the program is not there.
    pub fn detach(self, netlink: &mut Netlink, program: u32) -> Result<()> {
        if self.detach_tcx(program)? {
            return Ok(());
        }
        let Some(filter) = self.filter(netlink, program)? else { return Ok(()) };
        // A priority is listed once for itself and once for each of its filters.
        let alone = self.all_filters(netlink)?.len() <= 2;
        allow_gone(if filter.name == NAME_OWNING_CLSACT && alone {
            netlink.delete_clsact(self.device)
        } else {
            netlink.delete_filter(self.device, self.ingress, filter.priority)
        })
    }

    /// As [`Self::detach`], for the one kind of hook that a device keeps when it changes namespace.
    pub fn detach_tcx(self, program: u32) -> Result<bool> {
        let there = self.tcx_has(program)?;
        if there {
            allow_gone(self.tcx().detach(program).context("cannot detach from the tcx hook"))?;
        }
        Ok(there)
    }

    fn tcx_has(self, program: u32) -> Result<bool> {
        match self.tcx().programs() {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(false),
            programs => Ok(programs?.is_some_and(|programs| programs.contains(&program))),
        }
    }

    fn filter(self, netlink: &mut Netlink, program: u32) -> Result<Option<Filter>> {
        let mut filters = netlink.filters(self.device, self.ingress)?.into_iter();
        Ok(filters.find(|filter| program != 0 && filter.program == program))
    }

    fn all_filters(self, netlink: &mut Netlink) -> Result<Vec<Filter>> {
        Ok([netlink.filters(self.device, true)?, netlink.filters(self.device, false)?].concat())
    }
}

fn free_priority(filters: &[Filter]) -> Result<u16> {
    let free = |priority: &u16| filters.iter().all(|filter| filter.priority != *priority);
    let earliest = filters
        .iter()
        .map(|filter| filter.priority.saturating_sub(1))
        .fold(EARLY_PRIORITY, u16::min);
    (earliest.max(1)..=u16::MAX).find(free).context("every filter priority is taken")
}
