//! Puts an attachment's parts in place, and takes them away.
//!
//! The step that changes the way of the interface's packets comes last, and removal copes with any
//! part missing. So a failure at any step is undone by removing, and a crash by removing later.

use super::Attachment;
use super::helpers::{self, Helper};
use super::relay_process::{self, Starting};
use crate::kernel::hook::Hook;
use crate::kernel::netlink::{Link, Netlink, Remote};
use crate::kernel::programs::{Program, QdiscObject, RelayHooks};
use crate::kernel::{KernelTypes, allow_gone, failed_with};
use anyhow::{Context, Result};
use scheduler_common::Rate;
use scheduler_common::layout::{Backend, TcStamp};

/// The kinds of device that queue a packet or end its journey, and so start no other transmission.
const UNSTACKED: [&str; 6] = ["", "dummy", "netkit", "tun", "veth", "wireguard"];
const IP_TUNNELS: [&str; 5] = ["gre", "ip6gre", "ip6tnl", "ipip", "sit"];

impl Attachment {
    /// With `replace`, it takes the place of a root qdisc that is not a default one. The
    /// `predecessor` of incoming traffic's would queue again all that comes back from this one.
    pub(super) fn install_qdisc(
        &self,
        netlink: &mut Netlink,
        types: &mut KernelTypes,
        split: bool,
        replace: bool,
        predecessor: Option<&Self>,
    ) -> Result<()> {
        let kind = self.qdisc_kind();
        let mut load = |direct_reads| {
            let object = QdiscObject::open(&self.map.shared, types, direct_reads)?;
            anyhow::Ok((object.register(types, &kind)?, object))
        };
        // Linux 6.16 refuses the faster way to read packets.
        let (registration, object) = load(true).or_else(|error| {
            if failed_with(&error, &[libc::EACCES]) { load(false) } else { Err(error) }
        })?;
        self.header().log_program.set(registration.log_program.into());
        self.describe_device(netlink)?;

        if self.is_root_qdisc() {
            self.header().listed.set(1);
            if split {
                self.add_splitter(netlink, types, &object)?;
                self.start_splitting(netlink)?;
            }
            self.hook_up(netlink, &object.load_hook(types, "fsb_egress")?)?;
            return netlink
                .set_root_qdisc(self.device(), &kind, replace)
                .context("cannot add the qdisc");
        }
        let ifb = helpers::add_ifb(netlink, self.id())?;
        netlink.set_root_qdisc(ifb, &kind, true).context("cannot add the qdisc")?;
        for (ingress, name) in [(true, "fsb_enter"), (false, "fsb_junction")] {
            Hook { device: ifb, ingress }.attach(netlink, &object.load_hook(types, name)?)?;
        }
        self.header().redirect.target.set(ifb.into());
        self.add_splitter(netlink, types, &object)?;
        if split {
            self.start_splitting(netlink)?;
        }
        let hook = object.load_hook(types, "fsb_ingress")?;
        // Attaching a hook returns long after it has begun to run, so it idles until then.
        self.header().live.set(0);
        self.hook_up(netlink, &hook)?;
        self.header().live.set(1);
        predecessor.inspect(|old| old.header().live.set(0));
        Ok(())
    }

    /// Tells the hooks what they cannot see in a packet.
    fn describe_device(&self, netlink: &mut Netlink) -> Result<()> {
        let Link { kind, remote, .. } =
            netlink.link(self.device())?.context("the interface has vanished")?;
        let passage = &self.header().passage;
        passage.stamp.set(TcStamp::returning(self.id()).put_in(0).into());
        passage.stacked.set((!UNSTACKED.contains(&kind.as_str())).into());
        passage.tunnel.set(IP_TUNNELS.contains(&kind.as_str()).into());
        passage.multipoint.set((remote == Remote::Many).into());
        passage.bridge.set((kind == "bridge").into());
        Ok(())
    }

    fn hook_up(&self, netlink: &mut Netlink, program: &Program) -> Result<()> {
        self.header().hook_program.set(program.id.into());
        self.header().listed.set(1);
        self.hook().attach_announcing(netlink, program, || self.header().adding_clsact.set(1))?;
        self.header().adding_clsact.set(0);
        Ok(())
    }

    fn add_splitter(
        &self,
        netlink: &mut Netlink,
        types: &mut KernelTypes,
        object: &QdiscObject,
    ) -> Result<()> {
        let (redirect, outgoing) = (&self.header().redirect, self.is_root_qdisc());
        let ifb =
            if outgoing { helpers::add_ifb(netlink, self.id())? } else { redirect.target.id() };
        let splitter = helpers::add_splitter(netlink, self.id(), ifb);
        let mut attach = |device, ingress, name| {
            Hook { device, ingress }.attach(netlink, &object.load_hook(types, name)?)
        };
        if outgoing {
            splitter.context("cannot split GSO packets, which `--split off` would do without")?;
            return attach(ifb, false, "fsb_rejoin");
        }
        let splitter = splitter?;
        attach(splitter, false, "fsb_unmask")?;
        attach(splitter, true, "fsb_leave")?;
        self.header().passage.gate.set(splitter.into());
        Ok(())
    }

    fn start_splitting(&self, netlink: &mut Netlink) -> Result<()> {
        let (header, splitter) = (self.header(), Helper::Splitter.find(netlink, self.id())?);
        let splitter = splitter.context("the splitter has vanished")?.index;
        helpers::set_splitting(netlink, splitter, true)?;
        header.redirect.unanswered_since.set(0);
        header.passage.unsplit_since.set(0);
        header.redirect.splitter.set(splitter.into());
        Ok(())
    }

    /// Has a running qdisc's GSO packets split, by a new splitter unless it has a sound one.
    pub(super) fn renew_splitter(&self, netlink: &mut Netlink) -> Result<()> {
        let mut renew = || {
            if !self.has_gate(netlink)? {
                self.remove_splitter(netlink)?;
                let types = &mut KernelTypes::with_bpf_qdiscs()?;
                let object = QdiscObject::open(&self.map.shared, types, true)?;
                self.add_splitter(netlink, types, &object)?;
                let hooked = self.hook().has(netlink, self.header().hook_program.id())?;
                if self.is_root_qdisc() && !hooked {
                    self.hook_up(netlink, &object.load_hook(types, "fsb_egress")?)?;
                }
            }
            self.start_splitting(netlink)
        };
        renew().inspect_err(|_| drop(self.remove_splitter(netlink)))
    }

    /// Incoming traffic keeps the device, which queued packets may be about to leave through.
    pub(super) fn remove_splitter(&self, netlink: &mut Netlink) -> Result<()> {
        self.header().redirect.splitter.set(0);
        if self.has_gate(netlink)? {
            return helpers::set_splitting(netlink, self.header().passage.gate.id(), false);
        }
        Helper::Splitter.remove(netlink, self.id())?;
        if self.is_root_qdisc() { Helper::Ifb.remove(netlink, self.id()) } else { Ok(()) }
    }

    /// Starts a relay, the first or one in place of a dead one, whose counters it takes over.
    /// The `predecessor` on the same hook is stopped first, or two relays would trade packets for ever.
    pub(super) fn install_relay(
        &self,
        netlink: &mut Netlink,
        predecessor: Option<&Self>,
        rate: Rate,
    ) -> Result<()> {
        let (header, redirect) = (self.header(), &self.header().redirect);
        let hooks = RelayHooks::load(&self.map.shared, rate)
            .context("cannot load the relay's tc programs")?;
        self.stop_relay(netlink)?;
        let (index, tap) = helpers::add_tap(netlink, self.id())?;
        Hook { device: index, ingress: true }.attach(netlink, &hooks.deliver)?;
        if header.identity.is_ingress() {
            Hook { device: index, ingress: false }.attach(netlink, &hooks.unmask)?;
        }
        self.describe_device(netlink)?;
        header.passage.tickets.set(hooks.tickets.into());
        redirect.lost_earlier.set(redirect.diverted.get().saturating_sub(redirect.received.get()));
        redirect.target.set(index.into());
        let relay = Starting::spawn(self.id(), tap)?;

        let old_hook = header.hook_program.id();
        let hooked = self.hook_up(netlink, &hooks.divert);
        self.hook().detach(netlink, old_hook)?;
        hooked?;
        relay.confirm()?;
        predecessor.inspect(|old| old.header().live.set(0));
        redirect.unanswered_since.set(0);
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
