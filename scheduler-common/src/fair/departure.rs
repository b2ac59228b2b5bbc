//! Which packet leaves the fair queues, whether to be sent or to be dropped.

use super::{FairQueues, is_spill};
use crate::counters::Account;
use crate::packets::{Packets, Tag};
use crate::verifier::{checkpoint, nearby};
use crate::{Bytes, Nanos, Settings};
use core::hint::cold_path;

/// The most hosts that one departure passes over because their light packets used up their turn.
const MOST_SKIPS: usize = 3;
/// A flow gets no signal in about its first window of full packets. It sent those before it could
/// know of any queue, and a short one would only end later for losing some.
const FIRST_WINDOW: u64 = 12;

impl<const FLOWS: usize, const HOSTS: usize> FairQueues<FLOWS, HOSTS> {
    /// Chooses the packet that a class sends next, and returns its slot. It must have one.
    #[inline(always)]
    pub(crate) fn choose_next(&mut self, settings: &Settings, account: Account) -> u16 {
        let class = nearby(&mut self.classes[account.index()]);
        (self.current.account, self.current.slot) = (account, class.light.head);
        self.current.light = !class.light.is_empty();
        if class.light.is_empty() {
            for _ in 0..MOST_SKIPS {
                if self.hosts.get(checkpoint(class).hosts.first).deficit > 0 {
                    break;
                }
                cold_path();
                class.hosts.charge_first(&mut self.hosts, 0, settings.quantum());
            }
            let host = checkpoint(class).hosts.first;
            self.choose(host, self.hosts.get(host).own.flows.first);
        }
        checkpoint(self).current.slot
    }

    /// The slot that [`Self::choose_next`] will give, if that is plain to see, and if its packet is
    /// heavy and gets no signal up to `time`.
    #[inline(always)]
    pub(crate) fn next_heavy(&self, account: Account, time: Nanos) -> Option<u16> {
        let class = self.class(account);
        let host = self.hosts.get(class.hosts.first);
        let flow = &self.flows.get(host.own.flows.first).own;
        (class.light.is_empty() && host.deficit > 0 && !flow.codel.may_signal_by(time))
            .then_some(flow.packets.head)
    }

    /// Chooses the oldest packet of the flow that is furthest over its share of a class, which is
    /// the fattest flow of the fattest host. The class must have a packet.
    #[inline(always)]
    pub(crate) fn choose_victim(&mut self, account: Account) -> u16 {
        let class = self.class(account);
        let (hosts, slot) = (class.hosts, class.light.head);
        (self.current.account, self.current.slot) = (account, slot);
        self.current.light = hosts.len == 0;
        if hosts.len != 0 {
            self.choose(hosts.fattest, self.hosts.get(hosts.fattest).own.flows.fattest);
        }
        checkpoint(self).current.slot
    }

    #[inline(always)]
    fn choose(&mut self, host: u16, flow: u16) {
        (self.current.host, self.current.flow) = (host, flow);
        self.current.slot = self.flows.get(flow).own.packets.head;
    }

    #[inline(always)]
    pub(crate) fn chosen_is_light(&self) -> bool {
        self.current.light
    }

    /// Whether CoDel wants the chosen heavy packet, which has `waited`, dropped or marked.
    #[inline(always)]
    pub(crate) fn signals(&mut self, settings: &Settings, waited: Nanos, now: Nanos) -> bool {
        let flow = self.flows.get_mut(self.current.flow);
        let is_young = flow.sent_bytes < FIRST_WINDOW * u64::from(settings.max_charge.0);
        !is_young && flow.own.codel.signals(&settings.codel, waited, flow.queued, now)
    }

    /// Whether the chosen heavy packet is all that its flow has queued. A sender would learn of
    /// its loss only by a timeout.
    #[inline(always)]
    pub(crate) fn chosen_is_last(&self) -> bool {
        self.flows.get(self.current.flow).queued == 1
    }

    /// Charges a packet from [`Self::choose_next`] to its flow and its host.
    #[inline(always)]
    pub(crate) fn charge(&mut self, settings: &Settings, charge: Bytes) {
        if self.current.light {
            return;
        }
        let (bytes, quantum) = (charge.0.min(settings.max_charge.0), settings.quantum());
        let class = nearby(&mut self.classes[self.current.account.index()]);
        class.meter.advance(bytes.into(), class.hosts.len);
        let flows = &mut self.hosts.get_mut(self.current.host).own.flows;
        let flow = self.flows.get_mut(self.current.flow);
        if flow.queued == 1 {
            class.meter.note_drained(flow, bytes.into(), flows.len);
        }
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
        packets.get_mut(this.current.slot).tag = Tag::FAIR;
        let class = this.class_mut(this.current.account);
        class.queued -= 1;
        if class.queued == 0 {
            class.meter.forgive();
        }
    }

    #[inline(always)]
    pub(super) fn leave_rounds(&mut self, count: u32) {
        let host = self.hosts.get_mut(self.current.host);
        host.own.flows.shrink(&mut self.flows, self.current.flow, count);
        let this = checkpoint(self);
        let hosts = nearby(&mut this.classes[this.current.account.index()].hosts);
        hosts.shrink(&mut this.hosts, this.current.host, count);
    }
}
