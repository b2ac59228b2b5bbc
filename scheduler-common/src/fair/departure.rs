//! Which packet leaves the fair queues, whether to be sent or to be dropped.

use super::{FairQueues, is_spill};
use crate::counters::Account;
use crate::packets::{Packets, Tag};
use crate::verifier::{checkpoint, nearby};
use crate::{Bytes, Nanos, Settings, Signal};
use core::hint::cold_path;

impl<const FLOWS: usize, const HOSTS: usize> FairQueues<FLOWS, HOSTS> {
    /// Chooses the packet that a class sends next, and returns its slot. It must have one.
    #[inline(always)]
    pub(crate) fn choose_next(&mut self, settings: &Settings, account: Account) -> u16 {
        let class = nearby(&mut self.classes[account.index()]);
        (self.current.account, self.current.slot) = (account, class.light.head);
        self.current.light = !class.light.is_empty();
        if class.light.is_empty() {
            self.current.host = class.hosts.find_turn(&mut self.hosts, settings.quantum());
            let this = checkpoint(self);
            let flows = &mut this.hosts.get_mut(this.current.host).own.flows;
            this.current.flow = flows.find_turn(&mut this.flows, settings.quantum());
            this.current.slot = this.flows.get(this.current.flow).own.packets.head;
        }
        checkpoint(self).current.slot
    }

    /// The slot that [`Self::choose_next`] will give, unless it passes over a host or a flow. There must be one.
    #[inline(always)]
    pub(crate) fn likely_next(&self, account: Account) -> u16 {
        let class = self.class(account);
        if !class.light.is_empty() {
            return class.light.head;
        }
        self.flows.get(self.hosts.get(class.hosts.first).own.flows.first).own.packets.head
    }

    /// The slot that [`Self::choose_next`] will give, if that is plain to see, and if its packet is
    /// heavy and gets no signal up to `time`.
    #[inline(always)]
    pub(crate) fn next_heavy(&self, account: Account, time: Nanos) -> Option<u16> {
        let class = self.class(account);
        let host = self.hosts.get(class.hosts.first);
        let flow = &self.flows.get(host.own.flows.first).own;
        (class.light.is_empty()
            && class.queued != 0
            && host.deficit > 0
            && !flow.codel.may_signal_by(time)
            && !flow.is_scalable)
            .then_some(flow.packets.head)
    }

    /// Chooses the oldest packet of the flow that is furthest over its share of a class, which is
    /// the fattest flow of the fattest host. The class must have a packet.
    #[inline(always)]
    pub(crate) fn choose_victim(&mut self, account: Account) -> u16 {
        let class = nearby(&mut self.classes[account.index()]);
        (self.current.account, self.current.slot) = (account, class.light.head);
        self.current.light = class.hosts.len == 0;
        if class.hosts.len != 0 {
            self.current.host = class.hosts.find_fattest(&self.hosts);
            let flows = &mut self.hosts.get_mut(self.current.host).own.flows;
            self.current.flow = flows.find_fattest(&self.flows);
            self.current.slot = self.flows.get(self.current.flow).own.packets.head;
        }
        checkpoint(self).current.slot
    }

    #[inline(always)]
    pub(crate) fn chosen_is_light(&self) -> bool {
        self.current.light
    }

    /// The signal, if any, for the chosen heavy packet, which has `waited` in a class with this `target`.
    #[inline(always)]
    pub(crate) fn signal(
        &mut self,
        settings: &Settings,
        [waited, mut target]: [Nanos; 2],
        now: Nanos,
    ) -> Option<Signal> {
        if settings.charges_drops {
            // Each drop costs link time, and a sender that is down to two packets answers it with a timeout. So
            // each flow may queue two, which gives many downloads a fifth more.
            cold_path();
            let flows = u64::from(self.class(self.current.account).backlogged);
            target = target.max(Nanos(2 * flows * settings.pace.time(settings.max_charge).0));
        }
        let flow = self.flows.get_mut(self.current.flow);
        let is_classic = flow.own.codel.signals(&settings.codel, waited > target, flow.queued, now);
        // A flow's only packet has waited for the other flows' turns. Its sender has a small window already, and
        // would answer with a timeout or leave the link idle.
        if flow.queued == 1 {
            return None;
        }
        let is_scalable = flow.own.is_scalable && waited > settings.scalable_target;
        if is_classic { Some(Signal::Classic) } else { is_scalable.then_some(Signal::Scalable) }
    }

    /// Charges a packet from [`Self::choose_next`] to its flow and its host.
    #[inline(always)]
    pub(crate) fn charge(&mut self, settings: &Settings, charge: Bytes) {
        if self.current.light {
            return;
        }
        let (bytes, quantum) = (charge.0, settings.quantum());
        let class = nearby(&mut self.classes[self.current.account.index()]);
        let flows = &mut self.hosts.get_mut(self.current.host).own.flows;
        let flow = self.flows.get_mut(self.current.flow);
        class.meter.advance(
            flow,
            [bytes, settings.max_charge.0].map(u64::from),
            class.hosts.len,
            flows.len,
        );
        checkpoint(flows).charge_first(&mut self.flows, bytes, quantum);
        checkpoint(class).hosts.charge_first(&mut self.hosts, bytes, quantum);
    }

    /// Takes the chosen packet out of its queue.
    #[inline(always)]
    pub(crate) fn remove_chosen<const N: usize>(&mut self, packets: &mut Packets<N>) {
        if self.current.light {
            self.class_mut(self.current.account).light.pop(packets);
        } else {
            if is_spill(self.current.flow) {
                cold_path();
                self.spilled[usize::from(packets.get(self.current.slot).tag.number()) % FLOWS] -= 1;
            }
            self.flows.get_mut(self.current.flow).own.packets.pop(packets);
            checkpoint(self).leave_rounds(1);
        }
        let this = checkpoint(self);
        // The ACK filter takes a packet that has its number for one that is still queued.
        let tag = &mut packets.get_mut(this.current.slot).tag;
        *tag = if tag.is_stand_in() { *tag } else { Tag::FAIR };
        let class = this.class_mut(this.current.account);
        class.queued -= 1;
        if class.queued == 0 {
            class.meter.forgive();
        }
    }

    #[inline(always)]
    pub(super) fn leave_rounds(&mut self, count: u32) {
        let host = self.hosts.get_mut(self.current.host);
        let has_left = host.own.flows.shrink(&mut self.flows, self.current.flow, count);
        self.class_mut(self.current.account).backlogged -= u16::from(has_left);
        let this = checkpoint(self);
        let hosts = nearby(&mut this.classes[this.current.account.index()].hosts);
        hosts.shrink(&mut this.hosts, this.current.host, count);
    }
}
