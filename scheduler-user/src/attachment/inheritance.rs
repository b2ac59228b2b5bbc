//! How an attachment takes over the counters of the one that it replaces.
//!
//! The heir counts from its first packet, before its predecessor has counted its last. So what it
//! inherits lies apart, in its map's annex, and readers add the two. Until the predecessor has been
//! stopped and its counters copied, they read that one's own map instead. One word says which, so a
//! command killed at any point leaves counters that are whole.

use super::reading::Totals;
use super::{Attachment, relay_process};
use crate::kernel::allow_gone;
use crate::kernel::netlink::Netlink;
use crate::kernel::shared_map::{ANNEX_WORDS, SharedMap, View, load, store};
use anyhow::{Context, Result};
use bytemuck::Zeroable;
use scheduler_common::counters::{Account, ClassCounters, DropReason};
use scheduler_common::layout::{Backend, Word};
use std::sync::atomic::Ordering::{Acquire, Release};

const TOTALS_WORDS: usize = size_of::<Totals>() / 8;
const _: () = assert!(TOTALS_WORDS < ANNEX_WORDS);

struct Annex<'a> {
    /// The predecessor's id, or zero once `totals` are its last.
    predecessor: &'a Word,
    /// Until then they are its counters as the replacement began, in case the kernel frees its map.
    /// That takes a kill just as a root qdisc goes that has no hook to keep the map.
    totals: &'a [Word],
}

impl<'a> Annex<'a> {
    fn of(view: &'a View) -> Self {
        Self { predecessor: &view.annex()[0], totals: &view.annex()[1..] }
    }

    fn unsettled(&self) -> Option<u32> {
        Some(self.predecessor.atomic().load(Acquire) as u32).filter(|&id| id != 0)
    }
}

impl Attachment {
    /// Makes this new attachment, which has its settings, the heir of `old`.
    pub(super) fn inherit_from(&self, old: &Self, netlink: &mut Netlink) -> Result<()> {
        let view = self.map.view()?;
        let annex = Annex::of(&view);
        store(&*without_backlog(self.share_of(old, netlink)?), annex.totals);
        annex.predecessor.atomic().store(old.id().into(), Release);
        Ok(())
    }

    pub(super) fn inherited(&self, netlink: &mut Netlink) -> Result<Box<Totals>> {
        let view = self.map.view()?;
        let annex = Annex::of(&view);
        match annex.unsettled().and_then(|id| self.predecessor(id)) {
            Some(old) => self.share_of(&old, netlink),
            None => Ok(load(annex.totals)),
        }
    }

    /// Stops the predecessor, if that is still to do, and takes its last counters. The caller holds
    /// the lock, and may then remove it.
    pub(super) fn settle(&self, netlink: &mut Netlink) -> Result<()> {
        if !self.map.has_this_layout() {
            return Ok(());
        }
        let view = self.map.view()?;
        let annex = Annex::of(&view);
        let Some(id) = annex.unsettled() else { return Ok(()) };
        // This handle keeps the map, which stopping may leave with no other user.
        let old = self.predecessor(id);
        old.iter().try_for_each(|old| old.stop(netlink))?;
        store(&*without_backlog(self.inherited(netlink)?), annex.totals);
        annex.predecessor.atomic().store(0, Release);
        Ok(())
    }

    fn predecessor(&self, id: u32) -> Option<Self> {
        let old = Self { map: SharedMap::open(id).ok()? };
        let [ours, theirs] = [self, &old].map(|it| it.header().identity.namespace);
        (ours == theirs && old.is_on(self.device(), self.direction())).then_some(old)
    }

    /// The totals of `old`, less those of accounts that have since gone to other classes.
    fn share_of(&self, old: &Self, netlink: &mut Netlink) -> Result<Box<Totals>> {
        let mut totals = old.totals(netlink)?;
        let (ours, theirs) = (self.record()?.accounts, old.record()?.accounts);
        for (index, account) in totals.engine.accounts.iter_mut().enumerate() {
            if ours.get(index) != theirs.get(index) {
                *account = ClassCounters::zeroed();
            }
        }
        Ok(totals)
    }

    /// Ends its counting. Its hook stays, passing every packet on and keeping the map in being.
    fn stop(&self, netlink: &mut Netlink) -> Result<()> {
        let header = self.header();
        if self.backend() == Backend::RELAY {
            header.live.set(0);
            return relay_process::stop(self.id(), header.relay_process.id());
        }
        let device = if self.is_root_qdisc() { self.device() } else { header.redirect.target.id() };
        if netlink.link(device)?.is_none_or(|link| link.qdisc != self.qdisc_kind()) {
            return Ok(());
        }
        allow_gone(netlink.delete_root_qdisc(device, &self.qdisc_kind()))
            .context("cannot remove the qdisc")
    }
}

/// Clears what was inherited in an account that goes to another class.
pub(super) fn forget(view: &View, account: Account) {
    let annex = Annex::of(view);
    let mut totals = load::<Totals>(annex.totals);
    totals.engine[account] = ClassCounters::zeroed();
    store(&*totals, annex.totals);
}

/// What a stopped attachment had queued is never sent.
fn without_backlog(mut totals: Box<Totals>) -> Box<Totals> {
    for account in &mut totals.engine.accounts {
        account.drops[DropReason::Reset as usize] += account.backlog();
    }
    totals
}
