//! For the exhaustive search: what the future of the fair queues depends on, but for the packets.

use super::FairQueues;
use super::round::Round;
use super::table::Entry;
use crate::counters::Account;
use crate::packets::Packets;
use core::hash::{Hash, Hasher};

impl<const FLOWS: usize, const HOSTS: usize> FairQueues<FLOWS, HOSTS> {
    /// Sets a class's meter so that its next arrival is light if it can be, or heavy. The search so covers
    /// whatever the meter could say, and leaves it out.
    pub(crate) fn set_meter(&mut self, account: Account, light: bool) {
        let class = self.class_mut(account);
        class.meter.forgive();
        class.meter.lead = if light { 0 } else { u32::MAX.into() };
    }

    /// Light packets change a host's turns, but never who has a place or is due when.
    pub(crate) fn forgive_turns(&mut self, quantum: i32) {
        (0..HOSTS as u16).for_each(|id| self.hosts.get_mut(id).deficit = quantum);
    }

    pub(crate) fn outline(&self, classes: usize, hasher: &mut impl Hasher) {
        for class in (0..classes).map(|index| self.class(Account::new(index))) {
            round(class.hosts).hash(hasher);
        }
        for id in 0..HOSTS as u16 {
            let host = self.hosts.get(id);
            if self.hosts.key(id).account().is_some() || host.queued != 0 {
                (id, entry(host), round(host.own.flows)).hash(hasher);
            }
        }
        for id in (0..FLOWS as u16).filter(|&id| self.flows.key(id).account().is_some()) {
            let flow = self.flows.get(id);
            (id, entry(flow), flow.own.light, (flow.queued != 0).then_some(flow.own.host))
                .hash(hasher);
        }
    }

    pub(crate) fn is_light<const N: usize>(
        &self,
        account: Account,
        packets: &Packets<N>,
        slot: u16,
    ) -> bool {
        let next = |&slot: &u16| Some(packets.get(slot).next);
        let light = core::iter::successors(Some(self.class(account).light.head), next);
        light.take_while(|&slot| slot != 0).any(|light| light == slot)
    }
}

fn round(round: Round) -> impl Hash {
    (round.len != 0).then_some((round.first, round.fattest))
}

fn entry<T>(entry: &Entry<T>) -> impl Hash {
    (entry.deficit, (entry.queued != 0).then_some(entry.next))
}
