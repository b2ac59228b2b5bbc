//! Puts an attachment's parts in place, and takes them away.
//!
//! The step that changes the way of the interface's packets comes last, and removal copes with any
//! part missing. So a failure at any step is undone by removing, and a crash by removing later.

use super::Attachment;
use super::helpers::{self, Helper};
use super::relay_process::{self, Starting};
use crate::kernel::hook::{Hook, Order};
use crate::kernel::netlink::Netlink;
use crate::kernel::programs::{Program, QdiscObject, RelayHooks};
use crate::kernel::{KernelTypes, allow_gone, failed_with};
use anyhow::{Context, Result};
use scheduler_common::layout::Backend;

impl Attachment {
    /// With `replace`, it takes the place of a root qdisc that is not a default one.
    pub(super) fn install_qdisc(
        &self,
        netlink: &mut Netlink,
        types: &mut KernelTypes,
        split: bool,
        replace: bool,
    ) -> Result<()> {
        let kind = self.qdisc_kind();
        let mut load = |direct_reads| {
            let object = QdiscObject::open(&self.map, direct_reads)?;
            anyhow::Ok((object.register(types, &kind)?, object))
        };
        // Linux 6.16 refuses the faster way to read packets.
        let (registration, object) = load(true).or_else(|error| {
            if failed_with(&error, &[libc::EACCES]) { load(false) } else { Err(error) }
        })?;
        self.header().log_program.set(registration.log_program.into());

        if self.is_root_qdisc() {
            self.header().listed.set(1);
            if split {
                self.add_splitter(netlink, &object)?;
            }
            return netlink
                .set_root_qdisc(self.device(), &kind, replace)
                .context("cannot add the qdisc");
        }
        let ifb = helpers::add_ifb(netlink, self.id())?;
        netlink.set_root_qdisc(ifb, &kind, true).context("cannot add the qdisc")?;
        self.header().detour.target.set(ifb.into());
        if split {
            self.add_splitter(netlink, &object)?;
        }
        self.hook_up(netlink, &object.load_hook("fsb_ingress")?, Order::Last)
    }

    fn hook_up(&self, netlink: &mut Netlink, program: &Program, order: Order) -> Result<()> {
        self.header().hook_program.set(program.id.into());
        if self.hook().needs_clsact(netlink, order)? {
            self.header().adding_clsact.set(1);
        }
        self.header().listed.set(1);
        self.hook().attach(netlink, program, order)?;
        self.header().adding_clsact.set(0);
        Ok(())
    }

    fn add_splitter(&self, netlink: &mut Netlink, object: &QdiscObject) -> Result<()> {
        let detour = &self.header().detour;
        let ifb = if self.is_root_qdisc() {
            helpers::add_ifb(netlink, self.id())?
        } else {
            detour.target.id()
        };
        let rejoin = Hook { device: ifb, ingress: false };
        if rejoin.is_empty(netlink)? {
            rejoin.attach(netlink, &object.load_hook("fsb_rejoin")?, Order::First)?;
        }
        let splitter = helpers::add_splitter(netlink, self.id(), ifb)
            .context("cannot split super-packets, which `--split off` would do without")?;
        detour.unanswered_since.set(0);
        detour.splitter.set(splitter.into());
        if self.is_root_qdisc() {
            self.hook_up(netlink, &object.load_hook("fsb_split")?, Order::First)?;
        }
        Ok(())
    }

    /// Gives a running qdisc a new splitter, in place of what is left of any old one.
    pub(super) fn renew_splitter(&self, netlink: &mut Netlink) -> Result<()> {
        self.remove_splitter(netlink)?;
        let added = QdiscObject::open(&self.map, true)
            .and_then(|object| self.add_splitter(netlink, &object));
        added.inspect_err(|_| drop(self.remove_splitter(netlink)))
    }

    pub(super) fn remove_splitter(&self, netlink: &mut Netlink) -> Result<()> {
        self.header().detour.splitter.set(0);
        if self.is_root_qdisc() {
            self.hook().detach(netlink, self.header().hook_program.id())?;
        }
        Helper::Splitter.remove(netlink, self.id())?;
        if self.is_root_qdisc() { Helper::Ifb.remove(netlink, self.id()) } else { Ok(()) }
    }

    /// Starts a relay, the first or one in place of a dead one, whose counters it takes over.
    /// `predecessors` are relays on the same hook, which would hand its packets back to it for ever.
    pub(super) fn install_relay(
        &self,
        netlink: &mut Netlink,
        predecessors: &[&Self],
    ) -> Result<()> {
        let (header, detour) = (self.header(), &self.header().detour);
        let hooks = RelayHooks::load(&self.map).context("cannot load the relay's tc programs")?;
        self.stop_relay(netlink)?;
        let (index, tap) = helpers::add_tap(netlink, self.id())?;
        Hook { device: index, ingress: true }.attach(netlink, &hooks.deliver, Order::First)?;
        detour.lost_earlier.set(detour.diverted.get().saturating_sub(detour.received.get()));
        detour.target.set(index.into());
        let relay = Starting::spawn(self.id(), tap)?;

        let old_hook = header.hook_program.id();
        let hooked = self.hook_up(netlink, &hooks.divert, Order::First);
        self.hook().detach(netlink, old_hook)?;
        hooked?;
        relay.confirm()?;
        predecessors.iter().for_each(|old| old.header().live.set(0));
        detour.unanswered_since.set(0);
        header.live.set(1);
        Ok(())
    }

    fn stop_relay(&self, netlink: &mut Netlink) -> Result<()> {
        self.header().live.set(0);
        relay_process::stop(self.id(), self.header().relay_process.id())?;
        Helper::Tap.remove(netlink, self.id())
    }

    /// Leaves a root qdisc alone unless it is this attachment's.
    pub(super) fn remove(&self, netlink: &mut Netlink) -> Result<()> {
        self.hook().detach(netlink, self.header().hook_program.id())?;
        if self.header().adding_clsact.get() != 0 {
            self.hook().remove_empty_clsact(netlink)?;
        }
        let kind = self.qdisc_kind();
        if netlink.link(self.device())?.is_some_and(|link| link.qdisc == kind) {
            allow_gone(netlink.delete_root_qdisc(self.device(), &kind))
                .context("cannot remove the qdisc")?;
        }
        if self.backend() == Backend::RELAY {
            self.stop_relay(netlink)?;
        }
        for helper in Helper::ALL {
            helper.remove(netlink, self.id())?;
        }
        self.header().listed.set(0);
        Ok(())
    }
}
