//! The tickets that the hook sends beside the packets, and its receipts for those that it let pass.

use super::holds::Holds;
use super::ring::{Record, Ring};
use crate::kernel::clock::now;
use scheduler_common::Nanos;
use scheduler_common::layout::relay::{Receipt, Stub, TICKET_RING_BYTES, Ticket};
use std::collections::{BTreeMap, VecDeque, btree_map::Entry};
use std::time::Duration;

/// Nothing says when a GSO packet's last piece has come, or that the tap has dropped a packet.
/// So a ticket goes when it is this much older than an empty tap, or the oldest of too many.
const LONGEST_KEPT: Nanos = Nanos::from_millis(1000);
/// More than the tap holds packets. Only a ticket whose packet cannot come any more is displaced.
const MOST_KEPT: usize = TICKET_RING_BYTES as usize / size_of::<Ticket>();
/// A ticket is written before its packet, but is hidden while another processor is still writing
/// an earlier one. That takes this long only if a hypervisor has stopped that processor.
const PATIENCE: Nanos = Nanos::from_millis(200);
/// A real-time thread that spun instead could keep that processor from ever going on.
const RETRY_AFTER: Duration = Duration::from_micros(20);

pub struct Tickets<R = Ring> {
    pub ring: R,
    opened_at: Nanos,
    /// Processors' packets reach the tap in nearly the order of their tickets, but not quite.
    kept: BTreeMap<Stub, Ticket>,
    /// The receipts that were met among the tickets, oldest first.
    receipts: VecDeque<Receipt>,
}

/// Why a frame has no ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoTicket {
    /// It came after its ticket had been forgotten, and so is lost.
    Orphan,
    /// It did not come from the hook.
    Foreign,
}

impl<R: Iterator<Item = Record>> Tickets<R> {
    pub fn new(ring: R) -> Self {
        let (kept, receipts) = Default::default();
        Self { ring, opened_at: now(), kept, receipts }
    }

    pub fn redeem(&mut self, stub: Stub, holds: &mut Holds) -> Result<Ticket, NoTicket> {
        let ticket = match self.kept.entry(stub) {
            Entry::Occupied(kept) if kept.get().is(Ticket::IN_PIECES) => return Ok(*kept.get()),
            Entry::Occupied(kept) => kept.remove(),
            Entry::Vacant(_) => self.search(stub, holds)?,
        };
        if ticket.is(Ticket::IN_PIECES) {
            self.keep(ticket, holds);
        } else {
            holds.give_back(ticket.lane);
        }
        Ok(ticket)
    }

    fn search(&mut self, stub: Stub, holds: &mut Holds) -> Result<Ticket, NoTicket> {
        while self.has_room_behind(stub) {
            match self.next() {
                Some(ticket) if ticket.stub == stub => return Ok(ticket),
                Some(ticket) => self.keep(ticket, holds),
                None if self.age_of(stub).is_some_and(|age| age < PATIENCE) => {
                    std::thread::sleep(RETRY_AFTER)
                }
                None => break,
            }
        }
        Err(if self.age_of(stub).is_some() { NoTicket::Orphan } else { NoTicket::Foreign })
    }

    /// Whether one more ticket can be kept without displacing one whose packet follows `stub`'s.
    fn has_room_behind(&self, stub: Stub) -> bool {
        let is_behind = |oldest: &Stub| *oldest < stub && self.age_of(stub).is_some();
        self.kept.len() < MOST_KEPT || self.kept.keys().next().is_some_and(is_behind)
    }

    /// `None` for another sender's addresses, which read as a stub of the distant past or future.
    fn age_of(&self, stub: Stub) -> Option<Nanos> {
        let now = now();
        (self.opened_at..=now).contains(&stub.seen_at()).then(|| now.since(stub.seen_at()))
    }

    /// The oldest receipt that has been read, if its packet passed by `time`.
    pub fn receipt_until(&mut self, time: Nanos) -> Option<Receipt> {
        self.receipts.pop_front_if(|receipt| receipt.passed_at <= time)
    }

    /// Reads ahead of the tap for the receipts up to `time`. It stops when no more tickets can be
    /// kept, since their packets may all be waiting still.
    pub fn read_ahead(&mut self, time: Nanos, holds: &mut Holds) {
        while self.kept.len() < MOST_KEPT && self.keep_next(time, holds) {}
    }

    /// Returns whether there may be more up to `time`. Later tickets stay in the ring.
    fn keep_next(&mut self, time: Nanos, holds: &mut Holds) -> bool {
        let Some(ticket) = self.next() else { return false };
        self.keep(ticket, holds);
        ticket.stub.seen_at() < time
    }

    /// Forgets old tickets, given that the tap has been found empty since `time`. Tickets of
    /// packets that it dropped would else fill the ring.
    pub fn make_room(&mut self, time: Nanos, holds: &mut Holds) {
        while self.keep_next(time, holds) {}
        while let Some(oldest) = self.kept.first_entry()
            && oldest.key().seen_at() + LONGEST_KEPT < time
        {
            holds.give_back(oldest.remove().lane);
        }
    }

    /// It reads no more than a ring's worth of receipts, which may come as fast as they are read.
    fn next(&mut self) -> Option<Ticket> {
        for _ in 0..MOST_KEPT {
            match self.ring.next()? {
                Record::Ticket(ticket) => return Some(ticket),
                Record::Receipt(receipt) => self.receipts.push_back(receipt),
            }
        }
        None
    }

    fn keep(&mut self, ticket: Ticket, holds: &mut Holds) {
        if self.kept.len() == MOST_KEPT
            && let Some((_, oldest)) = self.kept.pop_first()
        {
            holds.give_back(oldest.lane);
        }
        self.kept.insert(ticket.stub, ticket);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use bytemuck::Zeroable;
    use std::sync::mpsc::{TryIter, channel};

    /// As many as the ring holds, with the eight bytes that the kernel puts before each.
    const RINGFUL: u32 = TICKET_RING_BYTES / (size_of::<Ticket>() as u32 + 8);

    /// Runs `test` with a hook that writes a ringful of tickets at each call, and gives their stubs.
    fn with_hook(test: impl FnOnce(&mut Tickets<TryIter<Record>>, &dyn Fn() -> Vec<Stub>)) {
        let (ring, records) = channel();
        let write = |serial| {
            let stub = Stub::new(now().0, serial);
            ring.send(Record::Ticket(Ticket { stub, ..Ticket::zeroed() })).unwrap();
            stub
        };
        test(&mut Tickets::new(records.try_iter()), &|| (0..RINGFUL).map(write).collect());
    }

    fn redeemed(tickets: &mut Tickets<TryIter<Record>>, stubs: &[Stub]) -> usize {
        stubs.iter().flat_map(|&stub| tickets.redeem(stub, &mut Holds::default())).count()
    }

    fn refusal(tickets: &mut Tickets<TryIter<Record>>, stub: Stub) -> NoTicket {
        tickets.redeem(stub, &mut Holds::default()).unwrap_err()
    }

    #[test]
    fn changes_during_a_flood_displace_no_ticket_of_a_waiting_packet() {
        with_hook(|tickets, flood| {
            let waiting = flood();
            tickets.read_ahead(now(), &mut Holds::default());
            let later = flood();
            tickets.read_ahead(now(), &mut Holds::default());
            assert_eq!(redeemed(tickets, &waiting), waiting.len());
            assert_eq!(redeemed(tickets, &later), later.len());
        });
    }

    #[test]
    fn a_packet_whose_ticket_is_gone_is_counted_and_costs_no_other_its_own() {
        with_hook(|tickets, flood| {
            let forgotten = flood();
            tickets.make_room(now() + LONGEST_KEPT + Nanos(1), &mut Holds::default());
            let waiting = [flood(), flood()].concat();
            assert_eq!([0, 1, 2].map(|it| refusal(tickets, forgotten[it])), [NoTicket::Orphan; 3]);
            assert_eq!(redeemed(tickets, &waiting), waiting.len());
        });
    }

    #[test]
    fn another_senders_frame_is_not_counted_and_costs_no_packet_its_ticket() {
        with_hook(|tickets, flood| {
            let waiting = [flood(), flood()].concat();
            let refusals = [0, u64::MAX].map(|time| refusal(tickets, Stub::new(time, 0)));
            assert_eq!(refusals, [NoTicket::Foreign; 2]);
            assert_eq!(redeemed(tickets, &waiting), waiting.len());
        });
    }

    #[test]
    fn tickets_of_packets_that_the_tap_dropped_make_way() {
        with_hook(|tickets, flood| {
            let survivors = [flood(), flood(), flood()].map(|stubs| stubs[stubs.len() - 1]);
            assert_eq!(redeemed(tickets, &survivors), 3);
            assert!(tickets.kept.len() <= MOST_KEPT);
        });
    }
}
