//! An arrival's way into the fair queues.

use super::table::Key;
use super::{FairQueues, crowd, is_spill, spill};
use crate::counters::Account;
use crate::packets::Packets;
use crate::settings::{AckFilter, HostSide};
use crate::verifier::{checkpoint, nearby};
use crate::{Bytes, Nanos, PacketInfo, Settings};
use core::hint::cold_path;

/// Flows' first packets wait under a host entry of their own, whose key differs by this. A storm
/// of new flows so leaves the known flows of its host their turns.
const NEWCOMERS: u32 = 0x9e37_79c0;
/// The most quanta that a host's light packets can cost it in the round.
const MOST_TURNS_OWED: i32 = 2;
/// A host that had no backlog may send the first packets of this many new flows beyond its share.
/// A page opens about as many connections, and is often over within a few packets of each.
const HEAD_STARTS: u16 = 6;

impl<const FLOWS: usize, const HOSTS: usize> FairQueues<FLOWS, HOSTS> {
    /// Finds an arrival's flow and host. Returns false if its flow has ignored its signals, and has
    /// all the packets queued that it may.
    #[inline(always)]
    pub(crate) fn look_up(
        &mut self,
        settings: &Settings,
        info: &PacketInfo,
        account: Account,
        now: Nanos,
    ) -> bool {
        self.current.account = account;
        self.find_flow(settings, info, now);
        let this = checkpoint(self);
        let flow = this.flows.get_mut(this.current.flow);
        if this.current.known {
            flow.keep(now);
        }
        if flow.own.codel.refuses(&settings.codel, flow.queued, now) {
            return false;
        }
        checkpoint(this).find_host(settings, info, now);
        true
    }

    /// Decides whether the arrival that was looked up is light.
    #[inline(always)]
    pub(crate) fn weigh(&mut self, settings: &Settings, info: &PacketInfo) {
        let (flow, host) = (self.flows.get(self.current.flow), self.hosts.get(self.current.host));
        let (bytes, full) = (info.charge.0.into(), settings.max_charge.0.into());
        self.current.light = !is_spill(self.current.flow)
            && (!self.current.is_dense_ack || settings.ack_filter == AckFilter::Off)
            && self.class(self.current.account).meter.allows(flow, host, bytes, full);
    }

    /// The arrival that was looked up has found the link idle, which makes it light.
    #[inline(always)]
    pub(crate) fn note_idle_link(&mut self) {
        self.current.light = true;
        self.flows.get_mut(self.current.flow).own.codel.ease();
    }

    /// Counts the arrival that was looked up as light, and as sent, which it soon will be.
    #[inline(always)]
    pub(crate) fn note_light(&mut self, settings: &Settings, charge: Bytes, now: Nanos) {
        self.hosts.get_mut(self.current.host).sent_bytes += u64::from(charge.0);
        let flow = self.flows.get_mut(self.current.flow);
        flow.sent_bytes += u64::from(charge.0);
        (flow.own.host, flow.own.light) = (self.current.host, true);
        flow.own.codel.rest(&settings.codel, now);
    }

    #[inline(always)]
    fn find_flow(&mut self, settings: &Settings, info: &PacketInfo, now: Nanos) {
        let key = Key::new(info.flow_hash as u32, self.current.account);
        if let Some(id) = self.flows.find(key) {
            (self.current.flow, self.current.known) = (id, true);
            return;
        }
        cold_path();
        (self.current.flow, self.current.known) = (spill(self.current.account), false);
        if self.spilled[Self::spill_count_of(info)] == 0
            && let Some(id) = self.flows.claim(key, settings.quantum(), now)
        {
            self.flows.get_mut(id).own.endpoints = info.tuple.endpoints();
            self.current.flow = id;
        }
    }

    #[inline(always)]
    fn spill_count_of(info: &PacketInfo) -> usize {
        (info.flow_hash >> 32) as usize % FLOWS
    }

    #[inline(always)]
    fn find_host(&mut self, settings: &Settings, info: &PacketInfo, now: Nanos) {
        let mut hash = info.host_hash;
        if settings.hosts == HostSide::Both {
            cold_path();
            self.current.far =
                nearby(&mut self.loads).far_is_busier(hash, info.far_host_hash, info.flow_hash);
            hash = if checkpoint(self).current.far { info.far_host_hash } else { info.host_hash };
        }
        let hash = hash ^ if self.current.known { 0 } else { NEWCOMERS };
        let key = Key::new(hash, self.current.account);
        (self.current.host, self.current.host_known) =
            (self.flows.get(self.current.flow).own.host, true);
        if self.hosts.key(self.current.host) != key {
            cold_path();
            checkpoint(self).search_hosts(settings, info, key, now);
        }
        let this = checkpoint(self);
        if this.current.host_known {
            this.hosts.get_mut(this.current.host).keep(now);
        }
    }

    #[inline(never)]
    fn search_hosts(&mut self, settings: &Settings, info: &PacketInfo, key: Key, now: Nanos) {
        if is_spill(self.current.flow) {
            self.current.host = spill(self.current.account);
        } else if let Some(id) = self.hosts.find(key) {
            self.current.host = id;
        } else if let Some(id) = self.hosts.claim(key, settings.quantum(), now) {
            let far = settings.hosts == HostSide::Both && self.current.far;
            let address = if far { info.tuple.opposite(settings.inner_side) } else { &info.host };
            self.hosts.get_mut(id).own.address = info.tuple.address(address);
            (self.current.host, self.current.host_known) = (id, false);
        } else {
            self.current.host = crowd(self.current.account);
        }
    }

    #[inline(always)]
    pub(crate) fn arrival_is_light(&self) -> bool {
        self.current.light
    }

    #[inline(always)]
    pub(crate) fn make_arrival_heavy(&mut self) {
        self.current.light = false;
    }

    /// Whether a class that has no room for the arrival can drop a heavy packet instead.
    #[inline(always)]
    pub(crate) fn can_make_way(&self) -> bool {
        self.class(self.current.account).hosts.len != 0
    }

    /// Queues the arrival that was looked up. It is stored in `slot`, with its own deadline.
    #[inline(always)]
    pub(crate) fn push<const N: usize>(
        &mut self,
        settings: &Settings,
        packets: &mut Packets<N>,
        slot: u16,
        info: &PacketInfo,
        configured_at: &Nanos,
    ) {
        self.current.slot = slot;
        let class = self.class_mut(self.current.account);
        (class.queued, class.class) = (class.queued + 1, info.class);
        if checkpoint(self).current.light {
            self.push_light(settings, packets, configured_at);
        } else {
            self.push_heavy(settings, packets, info, configured_at);
        }
    }

    #[inline(always)]
    fn push_light<const N: usize>(
        &mut self,
        settings: &Settings,
        packets: &mut Packets<N>,
        configured_at: &Nanos,
    ) {
        let (current, class) =
            (self.current, nearby(&mut self.classes[self.current.account.index()]));
        if let Some(ahead) = class.light.last()
            && settings.due(packets.get(ahead).stamp)
                > settings.due(packets.get(current.slot).stamp)
        {
            cold_path();
            inherit_deadline(packets, current.slot, ahead, *configured_at);
        }
        class.light.push(packets, current.slot);

        let this = checkpoint(self);
        let packet = packets.get(this.current.slot);
        this.note_light(settings, packet.charge, packet.stamp.arrived());
        let this = checkpoint(this);
        let flow = this.flows.get_mut(this.current.flow);
        let host = this.hosts.get_mut(this.current.host);
        let bytes = u64::from(packet.charge.0);
        if host.queued != 0 {
            let owed = -MOST_TURNS_OWED * settings.quantum();
            host.deficit = (host.deficit - bytes as i32).max(owed);
        }
        let meter = nearby(&mut this.classes[this.current.account.index()].meter);
        meter.charge(flow, host, bytes, this.current.known);
    }

    #[inline(always)]
    fn push_heavy<const N: usize>(
        &mut self,
        settings: &Settings,
        packets: &mut Packets<N>,
        info: &PacketInfo,
        configured_at: &Nanos,
    ) {
        if !self.current.known {
            cold_path();
            if is_spill(self.current.flow) {
                let (count, packet) =
                    (Self::spill_count_of(info), packets.get_mut(self.current.slot));
                self.spilled[count] += 1;
                packet.tag = packet.tag.numbered(count as u16);
            } else if !self.current.host_known {
                self.current.host = crowd(self.current.account);
            }
        }
        let this = checkpoint(self);
        let (flow, slot) = (this.flows.get_mut(this.current.flow), this.current.slot);
        // Its flow's earlier packets may be among the light ones.
        let light = &this.classes[this.current.account.index()].light;
        if let Some(ahead) = flow.own.packets.last().or_else(|| light.last())
            && packets.get(ahead).deadline.after(packets.get(slot).deadline) > 0
            // A deadline from earlier settings would excuse each of its flow's later packets in turn.
            && packets.get(ahead).stamp.arrived() >= *configured_at
        {
            inherit_deadline(packets, slot, ahead, *configured_at);
        }
        let this = checkpoint(this);
        let flow = this.flows.get_mut(this.current.flow);
        flow.own.packets.push(packets, this.current.slot);
        this.current.was_light = core::mem::replace(&mut flow.own.light, false);
        if flow.own.host != this.current.host {
            cold_path();
            this.move_to_host();
        }
        checkpoint(this).join_rounds(1);
        checkpoint(this).give_head_start(settings, info);
    }

    /// A host that has been within its share need not wait a round, and its new flows get more.
    #[inline(always)]
    fn give_head_start(&mut self, settings: &Settings, info: &PacketInfo) {
        let flow = self.flows.get(self.current.flow);
        if flow.queued != 1 {
            return;
        }
        let host = self.hosts.get_mut(self.current.host);
        if host.queued == 1 {
            (host.own.head_starts, host.deficit) =
                (HEAD_STARTS, host.deficit.min(settings.quantum()));
            if self.current.was_light {
                host.deficit = settings.quantum();
                self.classes[self.current.account.index()].hosts.first = self.current.host;
            }
        }
        if flow.sent_bytes < settings.max_charge.0.into() && host.own.head_starts != 0 {
            host.own.head_starts -= 1;
            host.deficit += info.charge.0.min(settings.max_charge.0).cast_signed();
        }
    }

    /// Gives the arrival's flow, with whatever it has queued, to the arrival's host.
    #[inline(never)]
    fn move_to_host(&mut self) {
        let flow = self.flows.get_mut(self.current.flow);
        let (queued, host) = (flow.queued, self.current.host);
        self.current.host = core::mem::replace(&mut flow.own.host, host);
        if queued != 0 {
            checkpoint(self).leave_rounds(queued);
        }
        self.current.host = host;
        if queued != 0 {
            checkpoint(self).join_rounds(queued);
        }
    }

    #[inline(always)]
    fn join_rounds(&mut self, count: u32) {
        let host = self.hosts.get_mut(self.current.host);
        host.own.flows.grow(&mut self.flows, self.current.flow, count);
        let this = checkpoint(self);
        let hosts = nearby(&mut this.classes[this.current.account.index()].hosts);
        hosts.grow(&mut this.hosts, this.current.host, count);
    }
}

/// A packet cannot pass the one `ahead`, so it is never due before that one.
#[inline(always)]
fn inherit_deadline<const N: usize>(
    packets: &mut Packets<N>,
    slot: u16,
    ahead: u16,
    configured_at: Nanos,
) {
    let (mut stamp, deadline) = (packets.get(ahead).stamp, packets.get(ahead).deadline);
    if stamp.arrived() < configured_at {
        // That deadline came from bounds that no longer apply.
        stamp = stamp.unaudited();
    }
    let packet = packets.get_mut(slot);
    packet.stamp = packet.stamp.with_bound_of(stamp);
    if deadline.after(packet.deadline) > 0 {
        packet.deadline = deadline;
    }
}
