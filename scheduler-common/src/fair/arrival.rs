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
/// The most quanta that a host's light packets can cost it in the round. Without that cost, a host with many
/// slow flows would get up to twice its share.
const MOST_TURNS_OWED: i32 = 2;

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
        flow.own.is_scalable = info.ecn.is_scalable().unwrap_or(flow.own.is_scalable);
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
    pub(crate) fn set_arrival_light(&mut self, light: bool) {
        self.current.light = light;
    }

    /// The arrival stands in for a light packet that its flow has been charged for.
    pub(crate) fn expect_stand_in(&mut self, account: Account) {
        (self.current.account, self.current.light) = (account, true);
    }

    /// Queues the arrival that was looked up, which is stored in `slot`.
    #[inline(always)]
    pub(crate) fn push<const N: usize>(
        &mut self,
        settings: &Settings,
        packets: &mut Packets<N>,
        slot: u16,
        info: &PacketInfo,
    ) {
        self.current.slot = slot;
        self.class_mut(self.current.account).queued += 1;
        if checkpoint(self).current.light {
            self.push_light(settings, packets);
        } else {
            self.push_heavy(settings, packets, info);
        }
    }

    #[inline(always)]
    fn push_light<const N: usize>(&mut self, settings: &Settings, packets: &mut Packets<N>) {
        let slot = self.current.slot;
        self.class_mut(self.current.account).light.push(packets, slot);
        let this = checkpoint(self);
        let packet = packets.get(this.current.slot);
        if packet.tag.is_stand_in() {
            return;
        }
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
        let flow = this.flows.get_mut(this.current.flow);
        flow.own.packets.push(packets, this.current.slot);
        this.current.was_light = core::mem::replace(&mut flow.own.light, false);
        if flow.own.host != this.current.host {
            cold_path();
            this.move_to_host();
        }
        checkpoint(this).join_rounds(1);
        // A host that has been within its share need not wait a round. That takes 6% off a video's delay.
        let this = checkpoint(this);
        let host = this.hosts.get_mut(this.current.host);
        if this.current.was_light && host.queued == 1 {
            host.deficit = settings.quantum();
            this.classes[this.current.account.index()].hosts.first = this.current.host;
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
        let has_joined = host.own.flows.grow(&mut self.flows, self.current.flow, count);
        self.class_mut(self.current.account).backlogged += u16::from(has_joined);
        let this = checkpoint(self);
        let hosts = nearby(&mut this.classes[this.current.account.index()].hosts);
        hosts.grow(&mut this.hosts, this.current.host, count);
    }
}
