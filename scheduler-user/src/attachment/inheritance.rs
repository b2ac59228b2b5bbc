//! How an attachment takes over the counters of the one that it replaces.
//!
//! The heir counts from its first packet, before its predecessor has counted its last. So what it
//! inherits lies apart, in its map's annex, and readers add the two. Until the predecessor has been
//! stopped and its counters copied, they read that one's own map instead. One word says which, so a
//! command killed at any point leaves counters that are whole. The kernel frees that map early only
//! if the kill comes just as a root qdisc goes that has no hook. For that case the annex starts with
//! the counters as the replacement began.

use super::map::{Reader, Totals};
use super::{Attachment, relay_process};
use crate::kernel::allow_gone;
use crate::kernel::netlink::Netlink;
use anyhow::{Context, Result};
use bytemuck::Zeroable;
use scheduler_common::counters::{Account, ClassCounters, DropReason};
use scheduler_common::layout::Backend;

impl Attachment {
    /// Makes this new attachment, which has its settings, the heir of `old`.
    pub(super) fn inherit_from(&self, old: &Self, netlink: &mut Netlink) -> Result<()> {
        let totals = without_backlog(self.share_of(old, netlink)?);
        self.map.reader()?.set_inherited(&totals, Some(old.id()))
    }

    pub(super) fn inherited(&self, reader: &Reader, netlink: &mut Netlink) -> Result<Box<Totals>> {
        match reader.predecessor()?.and_then(|id| self.predecessor(id)) {
            Some(old) => self.share_of(&old, netlink),
            None => reader.inherited(),
        }
    }

    /// Stops the predecessor, if that is still to do, and takes its last counters. The caller holds
    /// the lock, and may then remove it.
    pub(super) fn settle(&self, netlink: &mut Netlink) -> Result<()> {
        let Ok(reader) = self.map.reader() else { return Ok(()) };
        let Some(id) = reader.predecessor()? else { return Ok(()) };
        // This handle keeps the map, which stopping may leave with no other user.
        let old = self.predecessor(id);
        old.iter().try_for_each(|old| old.stop(netlink))?;
        reader.set_inherited(&without_backlog(self.inherited(&reader, netlink)?), None)
    }

    /// Clears what was inherited in an account that goes to another class.
    pub(super) fn forget(&self, account: Account) -> Result<()> {
        let reader = self.map.reader()?;
        let mut totals = reader.inherited()?;
        totals.accounts[account.index()] = ClassCounters::zeroed();
        reader.set_inherited(&totals, reader.predecessor()?)
    }

    fn predecessor(&self, id: u32) -> Option<Self> {
        let old = Self::open(id).ok()?;
        let [ours, theirs] = [self, &old].map(|it| it.header().identity.namespace);
        (ours == theirs && old.is_on(self.device(), self.direction())).then_some(old)
    }

    /// The totals of `old`, less those of accounts that have since gone to other classes.
    fn share_of(&self, old: &Self, netlink: &mut Netlink) -> Result<Box<Totals>> {
        let mut totals = old.totals(netlink)?;
        let (ours, theirs) = (self.known_record()?.accounts, old.known_record()?.accounts);
        for (index, account) in totals.accounts.iter_mut().enumerate() {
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

/// What a stopped attachment had queued is never sent.
fn without_backlog(mut totals: Box<Totals>) -> Box<Totals> {
    for account in &mut totals.accounts {
        account.drops[DropReason::Reset as usize] += account.backlog();
    }
    totals
}
