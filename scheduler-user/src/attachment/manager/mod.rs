//! Attaches, changes and detaches, one process at a time.

mod apply;
mod choice;
mod request;

pub use request::{Applied, Request};

use super::{Attachment, Record, State, helpers};
use crate::kernel::hook::Hook;
use crate::kernel::lock::Lock;
use crate::kernel::netlink::{Link, Netlink};
use crate::kernel::shared_map::SharedMap;
use crate::kernel::{device, privileges};
use anyhow::{Context, Result, bail};
use scheduler_common::layout::Direction;
use std::collections::HashSet;

/// Holds this network namespace's lock until dropped. Where settings cannot work, its errors are
/// [`crate::config::Mistake`]s, and nothing has changed.
pub struct Manager {
    pub netlink: Netlink,
    /// One for each interface and direction.
    attachments: Vec<Attachment>,
    /// The attachments that should be gone, and could not be removed.
    stuck: Vec<Attachment>,
    /// What could not be cleared away. It hinders nothing else, and the next manager tries again.
    pub warnings: Vec<String>,
    namespace: u64,
    _lock: Lock,
}

impl Manager {
    /// Also finishes what killed commands began, and clears away what deleted links have left.
    pub fn open() -> Result<Self> {
        privileges::check()?;
        let namespace = device::namespace_cookie()?;
        let lock = Lock::take(namespace)?;
        let mut manager = Self {
            netlink: Netlink::open()?,
            attachments: Vec::new(),
            stuck: Vec::new(),
            warnings: Vec::new(),
            namespace,
            _lock: lock,
        };
        manager.reclaim()?;
        Ok(manager)
    }

    fn reclaim(&mut self) -> Result<()> {
        let links = self.netlink.links()?;
        let mut found = Attachment::all()?;
        let ids: HashSet<_> = found.iter().map(Attachment::id).collect();
        let devices: HashSet<_> = links.iter().map(|link| link.index).collect();
        // A killed attach may have left a `clsact`, which the next one would take for another's.
        let is_void = |it: &mut Attachment| {
            !devices.contains(&it.device()) || it.header().adding_clsact.get() != 0
        };
        found.extract_if(.., is_void).for_each(|it| self.discard(it));

        // Of several in one place, the newest that works stays, or else the newest.
        while let Some(newest) = found.pop() {
            let same_place = |it: &mut Attachment| it.is_on(newest.device(), newest.direction());
            let mut rivals: Vec<_> = found.extract_if(.., same_place).collect();
            rivals.push(newest);
            let mut best = rivals.len() - 1;
            for (index, it) in rivals.iter().enumerate().filter(|_| rivals.len() > 1) {
                if it.state(&mut self.netlink)?.schedules() {
                    best = index;
                }
            }
            let best = rivals.remove(best);
            self.put_in_place(best, rivals);
        }

        let is_stray = |link: &&Link| helpers::owner(link).is_some_and(|id| !ids.contains(&id));
        for Link { index, name, .. } in links.iter().filter(is_stray) {
            if let Err(error) = self.netlink.delete_link(*index) {
                self.warnings.push(format!("cannot remove the leftover device {name}: {error:#}"));
            }
        }
        Ok(())
    }

    /// Makes `new` the attachment of its place, and removes the `others` that are there.
    fn put_in_place(&mut self, new: Attachment, others: Vec<Attachment>) {
        match new.settle(&mut self.netlink) {
            Ok(()) => others.into_iter().for_each(|it| self.discard(it)),
            Err(error) => {
                self.warnings.push(format!("cannot stop what was attached before: {error:#}"));
                self.stuck.extend(others);
            }
        }
        self.attachments.push(new);
    }

    fn discard(&mut self, it: Attachment) {
        if let Err(error) = it.remove(&mut self.netlink) {
            self.warnings.push(format!("cannot remove a leftover attachment: {error:#}"));
            self.stuck.push(it);
        }
    }

    pub fn attachments(&self) -> &[Attachment] {
        &self.attachments
    }

    pub fn find(&self, device: u32, direction: Direction) -> Option<&Attachment> {
        self.attachments.iter().find(|it| it.is_on(device, direction))
    }

    /// The state and record of the attachment there, if there is one.
    pub fn inspect(
        &mut self,
        device: u32,
        direction: Direction,
    ) -> Result<Option<(State, Record)>> {
        let found = self.attachments.iter().find(|it| it.is_on(device, direction));
        found.map(|it| Ok((it.state(&mut self.netlink)?, it.record()?))).transpose()
    }

    /// As [`Self::inspect`], for a user who means to change it. It must be scheduling.
    pub fn working(&mut self, link: &Link, direction: Direction) -> Result<(State, Record)> {
        let name = &link.name;
        let attach = format!(
            "fsb attach {name}{}",
            if direction == Direction::INGRESS { " --ingress" } else { "" }
        );
        let found = self
            .inspect(link.index, direction)
            .with_context(|| format!("cannot change {name} {direction}"))?;
        let Some((state, record)) = found else {
            bail!("fsb is not attached to {name} {direction}; run `{attach}` first");
        };
        if let Some(problem) = state.problem().filter(|_| !state.schedules()) {
            bail!("{name} {direction} is {problem}; run `{attach}` again");
        }
        Ok((state, record))
    }

    /// Returns the ids of the attachments removed, which are none if nothing was attached. One that
    /// cannot be removed does not keep the others.
    pub fn detach(&mut self, device: u32, directions: &[Direction]) -> Result<Vec<u32>> {
        let is_there =
            |it: &mut Attachment| it.device() == device && directions.contains(&it.direction());
        let all = self.attachments.extract_if(.., is_there);
        let outcomes: Vec<_> = all
            .chain(self.stuck.extract_if(.., is_there))
            .map(|it| it.remove(&mut self.netlink).map(|()| it.id()))
            .collect();
        outcomes.into_iter().collect()
    }

    /// An interface that came from another namespace has lost its qdisc there, but not our hook.
    pub fn remove_carried_hooks(&self, device: u32) -> Result<()> {
        for map in SharedMap::all()? {
            let header = map.header();
            if header.listed.get() == 0 || header.identity.namespace != self.namespace {
                Hook { device, ingress: header.identity.is_ingress() }
                    .detach_tcx(header.hook_program.id())?;
            }
        }
        Ok(())
    }
}
