//! Moves packets from the tap through the engine and back.

use super::frames::{self, Diverted};
use super::holds::Holds;
use super::nat::{BehindNat, Nat};
use super::outbox::{Origin, Outbox};
use super::ring::Ring;
use super::tickets::{NoTicket, Tickets};
use super::wakes::Wakes;
use crate::kernel::clock::now;
use crate::kernel::shared_map::Rules;
use anyhow::Result;
use rand::{RngCore, SeedableRng, rngs::SmallRng};
use rustix::io::Errno;
use scheduler_common::Signal;
use scheduler_common::classify::{LinkLayer, PacketFacts, classify};
use scheduler_common::counters::Account;
use scheduler_common::layout::fast_path::Lane;
use scheduler_common::layout::relay::Receipt;
use scheduler_common::layout::{Shared, Word, wake_time};
use scheduler_common::settings::FlowMode;
use scheduler_common::{
    Bytes, Class, Departure, Host, MAX_CATCH_UP, Nanos, PacketInfo, SLOTS, SlotId,
};
use std::cell::RefCell;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The longest sleep. Waking answers the hook, which otherwise takes us for hung if a packet was
/// lost before it reached the tap.
const IDLE_SLEEP: Nanos = Nanos::from_millis(200);
/// How soon to look again for packets that are on their way back to the interface.
const RETURN_SLEEP: Nanos = Nanos::from_millis(1);
/// The most packets read, or written, before the other side gets a turn.
const BATCH: usize = 64;
/// This is a full packet's time at about 500 Mbit/s. A slower link's batches have too few to join.
const BATCH_FROM_PACKET_TIME: Nanos = Nanos(25_000);
/// More than any packet that the hook can divert.
const READ_BYTES: usize = 128 * 1024;

/// What the engine borrows from this process.
struct Process {
    random: SmallRng,
    /// Whether the packet that is leaving is to be marked.
    marking: bool,
    /// The packets that the engine has dropped on their way out.
    freed: Vec<SlotId>,
}

impl Host for Process {
    fn random(&mut self) -> u32 {
        self.random.next_u32()
    }

    fn free(&mut self, slot: SlotId) {
        self.freed.push(slot);
    }

    fn mark(&mut self, _: Signal, _: Account) -> bool {
        self.marking = true;
        true
    }
}

#[derive(Clone, Copy)]
enum Occupant {
    Packet(Lane, Origin),
    /// It stands in for a packet of this charge that took the fast path.
    StandIn(Bytes),
}

#[derive(Default)]
struct Slot {
    occupant: Option<Occupant>,
    /// What to write back. It keeps its allocation from packet to packet.
    bytes: Vec<u8>,
}

pub struct Queue<'a> {
    shared: &'a mut Shared,
    rules: &'a mut Rules,
    tap: BorrowedFd<'a>,
    link_layer: LinkLayer,
    tickets: Tickets,
    holds: Holds,
    wakes: Wakes,
    slots: Vec<Slot>,
    stand_ins: u32,
    outbox: Outbox<'a>,
    /// Whether departures wait in the outbox for the end of this wake.
    batching: bool,
    incoming: Vec<u8>,
    host: Process,
    nat: RefCell<Nat>,
}

impl<'a> Queue<'a> {
    /// A relay before this one may have been killed in the middle of anything.
    pub fn new(shared: &'a mut Shared, rules: &'a mut Rules, tap: BorrowedFd<'a>) -> Result<Self> {
        shared.scheduler.clear();
        let mut host =
            Process { random: SmallRng::from_os_rng(), marking: false, freed: Vec::new() };
        let settings = &shared.header.exchange().in_use().of(&shared.banks).settings;
        shared.scheduler.configure(settings, now(), &mut host);
        let mut queue = Self {
            tickets: Tickets::new(Ring::open(shared.header.passage.tickets.id())?),
            holds: Holds::new(&shared.fast_path),
            wakes: Wakes::default(),
            link_layer: shared.header.identity.link_layer(),
            nat: Nat::new(shared.header.identity.direction).into(),
            slots: Vec::new(),
            stand_ins: 0,
            outbox: Outbox::new(tap),
            batching: false,
            incoming: vec![0; READ_BYTES],
            shared,
            rules,
            tap,
            host,
        };
        // A new attachment's first settings are still pending.
        queue.take_up_changes()?;
        Ok(queue)
    }

    fn follow_changes(&mut self) -> Result<()> {
        if !self.shared.header.exchange().is_pending() {
            return Ok(());
        }
        // What has taken the fast path did so at the old rate.
        self.tickets.read_ahead(now(), &mut self.holds);
        self.charge_receipts(Nanos::NEVER);
        while self.stand_ins != 0 && matches!(self.dequeue(Nanos::NEVER), Departure::Send(_)) {}
        self.flush();
        self.take_up_changes()
    }

    fn take_up_changes(&mut self) -> Result<()> {
        while self.shared.header.exchange().is_pending() {
            let exchange = |word: &Word, old, new| {
                word.atomic().compare_exchange(old, new, SeqCst, SeqCst).is_ok()
            };
            self.shared.take_up_change(now(), &mut self.host, exchange);
        }
        let Shared { scheduler, fast_path, .. } = self.shared;
        fast_path.free_link();
        let settings = scheduler.settings();
        // Only fair queues leave the order among flows open.
        self.batching = settings.flows == FlowMode::Fair
            && settings.pace.time(settings.max_charge) <= BATCH_FROM_PACKET_TIME
            && self.link_layer == LinkLayer::Ethernet;
        self.wakes.configure(settings, self.batching);
        scheduler.allow_for_lag(self.wakes.margin());
        if scheduler.settings().has_rules { self.rules.fetch() } else { Ok(()) }
    }

    /// Queues what the tap has. Returns whether it may have more.
    pub fn receive(&mut self, woke_at: Nanos) -> Result<bool> {
        self.shared.header.redirect.unanswered_since.set(0);
        let mut incoming = std::mem::take(&mut self.incoming);
        let mut busy = true;
        for _ in 0..BATCH {
            self.follow_changes()?;
            match rustix::io::read(self.tap, &mut incoming) {
                Err(Errno::AGAIN) => busy = false,
                Err(Errno::INTR) => {}
                // Any other error means that the tap was deleted.
                length => self.enqueue(&mut incoming[..length?]),
            }
            if !busy {
                self.tickets.make_room(woke_at, &mut self.holds);
                self.charge_receipts(Nanos::NEVER);
                break;
            }
        }
        self.incoming = incoming;
        Ok(busy)
    }

    fn enqueue(&mut self, bytes: &mut [u8]) {
        let lost = self.shared.header.redirect.lost_earlier.atomic();
        let redeem = |stub| {
            let ticket = self.tickets.redeem(stub, &mut self.holds);
            if let Err(NoTicket::Orphan) = ticket {
                lost.fetch_add(1, Relaxed);
            }
            ticket.ok()
        };
        let Some(packet) = Diverted::parse(bytes, self.link_layer, redeem) else { return };
        let (received, seen_at) = (&self.shared.header.redirect.received, packet.seen_at());
        received.set(received.get() + 1);
        self.charge_receipts(seen_at);
        // Its time on the way here counts toward its delay. What was due to leave before it came
        // leaves first, so that a slow read does not make it meet a fuller queue.
        while let Departure::Send(_) = self.dequeue(seen_at) {}
        let info = self.classify(packet.frame, packet.facts, seen_at);
        let arrival = self.shared.scheduler.enqueue(&info, seen_at);
        if let Some(slot) = arrival.queued {
            let washes = self.shared.scheduler.settings().washes;
            let stored =
                self.occupy(slot, Occupant::Packet(packet.lane(), origin_of(&packet, &info)));
            packet.write_back(stored);
            if washes {
                frames::wash(stored);
            }
        }
        arrival.pushed_out.inspect(|&slot| self.drop_from(slot));
        if self.shared.scheduler.is_pressed(self.wakes.margin()) {
            self.wakes.be_punctual(seen_at);
        }
    }

    fn classify(&self, frame: &[u8], facts: PacketFacts, now: Nanos) -> PacketInfo {
        let facts = BehindNat { facts, nat: &self.nat, now };
        let rules = || self.rules.in_use(&self.shared.header);
        classify(frame, &facts, self.shared.scheduler.settings(), rules)
    }

    /// Gives the packets that took the fast path by `time` their turns at the link.
    fn charge_receipts(&mut self, time: Nanos) {
        while let Some(receipt) = self.tickets.receipt_until(time) {
            let Receipt { passed_at, class, .. } = receipt;
            while let Departure::Send(_) = self.dequeue(passed_at) {}
            let head = &receipt.head[..usize::from(receipt.head_length).min(Receipt::HEAD_BYTES)];
            let facts = PacketFacts::new(self.link_layer, Bytes(receipt.size));
            let info = PacketInfo {
                // The settings may have changed since.
                class: class.min(self.shared.scheduler.settings().last),
                charge: Bytes(receipt.charge.into()),
                ..self.classify(head, facts, passed_at)
            };
            self.shared.scheduler.note_sent_early(&info, passed_at);
            // It passed while this process stood still, in link time that the queue has lost anyway.
            if self.shared.scheduler.backlog() != self.stand_ins && passed_at + MAX_CATCH_UP < now()
            {
                continue;
            }
            let arrival = self.shared.scheduler.enqueue_stand_in(&info, passed_at);
            match arrival.queued {
                Some(slot) => drop(self.occupy(slot, Occupant::StandIn(info.charge))),
                None => self.owe(info.charge),
            }
            arrival.pushed_out.inspect(|&slot| self.drop_from(slot));
        }
    }

    /// Returns the room for the occupant's bytes.
    fn occupy(&mut self, slot: SlotId, occupant: Occupant) -> &mut Vec<u8> {
        if self.slots.len() <= slot.index() {
            self.slots.resize_with((2 * slot.index()).min(SLOTS), Slot::default);
        }
        match occupant {
            Occupant::Packet(lane, _) => self.holds.take(lane),
            Occupant::StandIn(_) => self.stand_ins += 1,
        }
        // The slot may have an ACK that this one replaces.
        self.vacate(slot);
        self.slots[slot.index()].occupant = Some(occupant);
        &mut self.slots[slot.index()].bytes
    }

    fn vacate(&mut self, slot: SlotId) -> Option<Occupant> {
        let occupant = self.slots[slot.index()].occupant.take()?;
        match occupant {
            Occupant::Packet(lane, _) => self.holds.give_back(lane),
            Occupant::StandIn(_) => self.stand_ins -= 1,
        }
        Some(occupant)
    }

    fn drop_from(&mut self, slot: SlotId) {
        if let Some(Occupant::StandIn(charge)) = self.vacate(slot) {
            self.owe(charge);
        }
    }

    /// A stand-in that finds no room has used the link all the same, as an exempt packet does.
    fn owe(&self, charge: Bytes) {
        self.shared.header.passage.owed.atomic().fetch_add(charge.0.into(), Relaxed);
    }

    pub fn discard_all(&mut self) {
        self.shared.scheduler.discard_all(&mut self.host);
        while let Some(slot) = self.host.freed.pop() {
            self.vacate(slot);
        }
    }

    /// Sends what is due. Returns how long there is until more is, or `None` if it had to leave some.
    pub fn send(&mut self) -> Option<Nanos> {
        let mut departures = (0..BATCH).map(|_| self.dequeue(Nanos::NEVER));
        let last = departures.find(|departure| !matches!(departure, Departure::Send(_)));
        self.flush();
        let (now, Shared { scheduler, fast_path, .. }) = (now(), &*self.shared);
        fast_path.relay_done_at.set(scheduler.link_free_at().0);
        let longest = if self.holds.publish(fast_path, now) { RETURN_SLEEP } else { IDLE_SLEEP };
        last.map(|last| match last {
            Departure::Wait(until) => wake_time(until, now).since(now).min(longest),
            _ => longest,
        })
    }

    /// Until when to sleep whatever happens, so that the next wake has more to do.
    pub fn rest_until(&mut self, woke_at: Nanos) -> Nanos {
        woke_at + self.wakes.rest(woke_at)
    }

    /// Sends the next packet if it is due both now and by `horizon`.
    fn dequeue(&mut self, horizon: Nanos) -> Departure {
        let scheduler = &mut self.shared.scheduler;
        let due = scheduler.link_free_at();
        if scheduler.backlog() == 0 {
            return Departure::Empty;
        }
        if due > horizon {
            return Departure::Wait(due);
        }
        // Stand-ins may be read long after their packets left, and keep to those packets' times.
        let now = if scheduler.backlog() == self.stand_ins { due.min(now()) } else { now() };
        let departure = scheduler.dequeue(now, &mut self.host);
        while let Some(slot) = self.host.freed.pop() {
            self.drop_from(slot);
        }
        if let Departure::Send(slot) = departure {
            if let Some(Occupant::Packet(_, origin)) = self.vacate(slot) {
                self.write(slot, origin);
            }
            self.shared.pay_debt(now);
        }
        departure
    }

    fn write(&mut self, slot: SlotId, origin: Origin) {
        let bytes = &mut self.slots[slot.index()].bytes;
        if std::mem::take(&mut self.host.marking) {
            frames::mark(bytes);
        }
        self.outbox.add(origin, bytes);
        if !self.batching {
            self.flush();
        }
    }

    fn flush(&mut self) {
        self.outbox.flush(self.shared, &mut self.holds);
    }
}

/// The top class goes first in a batch.
fn origin_of(packet: &Diverted, info: &PacketInfo) -> Origin {
    let group = if info.class == Class::TOP { 0 } else { info.flow_hash as u32 | 1 };
    Origin { group, whole: packet.whole() }
}

/// Becomes readable when the hook has sent receipts.
impl AsFd for Queue<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.tickets.ring.as_fd()
    }
}
