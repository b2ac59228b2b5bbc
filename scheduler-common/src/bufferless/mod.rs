//! The first stage of `flows: wfq` and `flows: las`: fairness between flows, with no queue for any.
//!
//! Under `wfq` the time that a flow needs to earn its packet's tokens picks the buffer, and under
//! `las` the bytes that it has sent since it was last idle: the more, the lower. A light flow of
//! the default class rises instead. Whatever the class, a packet never enters a buffer ahead of its
//! flow's newest queued packet, so no flow is reordered.

mod early_drop;
mod shares;
mod table;

use crate::buffers::{PlaceId, Queue};
use crate::counters::DropReason;
use crate::packets::{Packet, Tag};
use crate::queues::Assignment;
use crate::settings::{FlowMode, Timing, WhenFull};
use crate::units::saturating_sub;
use crate::verifier::checkpoint;
use crate::{Bytes, Class, MAX_CLASSES, Nanos, PacketInfo, Settings};
use bytemuck::Zeroable;
use core::cmp::Ordering;
use shares::{Shares, TOKENS, Weight};
use table::{Flow, FlowId, Table};

/// A flow is light while it sends less than its share divided by this.
const LIGHT_FRACTION: u64 = 2;
/// Above the default class a flow is measured as if it shared with no more than this many, or a
/// storm of other flows would make a call heavy.
const MOST_SHARERS_ABOVE_DEFAULT: u64 = 16;
/// How long a flow that stops being heavy is still taken for one, beyond its burst allowance.
const HEAVY_MEMORY: Nanos = Nanos::from_millis(100);
/// A flow that owes no more than this many full packets is never dropped for it: TCP needs as many.
const SPARED_PACKETS: u64 = 2;
/// A risen packet takes one place, and the credit that it earns may bring up one more.
const PLACES_OF_A_RISEN_PACKET: u32 = 2;

/// The backlog, in bytes of link time, at which a flow sinks out of `class`.
pub(crate) fn share_limit(settings: &Settings, class: Class) -> u64 {
    let threshold = u64::from(settings.threshold(class));
    // Heavy flows must leave room for light ones above the default class, and for new ones in all.
    let places = if class == settings.last {
        threshold * 3 / 4
    } else if class < settings.default_class {
        threshold / 2
    } else {
        threshold
    };
    places.max(1) * u64::from(settings.max_charge.0)
}

/// The standing backlog, in bytes of link time, that a flow may keep without early drops.
pub(crate) fn standing_limit(settings: &Settings) -> u64 {
    settings.pace.bytes_in(Timing::least_target(settings.round_trip))
}

/// A flow's share is four times larger above the default class, and four times smaller below it.
#[inline(always)]
fn weight(settings: &Settings, class: Class) -> Weight {
    match class.cmp(&settings.default_class) {
        Ordering::Less => Weight::HIGH,
        Ordering::Equal => Weight::NORMAL,
        Ordering::Greater => Weight::LOW,
    }
}

/// What is known of the packet being placed, from one [`checkpoint`] to the next.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Latest {
    flow: FlowId,
    /// What its flow is charged at.
    weight: Weight,
    light: bool,
    /// The highest buffer that it can enter without overtaking its own flow.
    floor: Class,
    /// The highest buffer that its flow's attained service allows.
    ceiling: Class,
    beyond_last: bool,
    /// How long its flow needs to earn what it owes, in bytes of link time.
    wait: u64,
    /// The sum of the weights of all flows in debt, the arrival's included.
    total_weight: u64,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Bufferless<const N: usize, const FLOWS: usize> {
    shares: Shares,
    /// The places above the default class that risen packets may be keeping from others.
    places_of_risen: u32,
    /// How many of those have been made up for, by demoting a packet instead of dropping it.
    made_up_for: u32,
    latest: Latest,
    table: Table<FLOWS>,
}

impl<const N: usize, const FLOWS: usize> Bufferless<N, FLOWS> {
    /// Moves a packet from the `assignment` that the rules and policers gave it, or says why it is
    /// lost there.
    #[inline(always)]
    pub fn assign(
        &mut self,
        settings: &Settings,
        queue: &Queue<N>,
        info: &PacketInfo,
        assignment: &mut Assignment,
        now: Nanos,
    ) -> Result<(), DropReason> {
        self.latest.weight = weight(settings, assignment.buffer);
        let favoured = checkpoint(self).latest.weight == Weight::HIGH;
        let flow = self.table.find(info.flow_hash, favoured, self.shares.clock, now);
        self.latest.flow = flow.ok_or(DropReason::FlowTable)?;

        checkpoint(self).meter_flow(settings, queue, info, now);
        let this = checkpoint(self);
        if this.goes_free(settings, queue, info, checkpoint(assignment)) {
            return Ok(());
        }
        checkpoint(this).sink(settings, checkpoint(assignment));
        checkpoint(this).drop_or_charge(settings, info, checkpoint(assignment), now)?;
        checkpoint(this).make_up_for_risen(settings, queue, checkpoint(assignment));
        Ok(())
    }

    #[inline(always)]
    fn meter_flow(&mut self, settings: &Settings, queue: &Queue<N>, info: &PacketInfo, now: Nanos) {
        let (flow, weight) = (self.table.flow(self.latest.flow), self.latest.weight);
        if flow.queued == 0 && flow.light_at <= now {
            flow.attained = 0;
        }
        self.latest.total_weight = self.shares.weight_with(flow, weight);
        let mut sharers = weight.divide(self.latest.total_weight);
        if weight == Weight::HIGH {
            sharers = sharers.min(MOST_SHARERS_ABOVE_DEFAULT);
        }
        self.latest.light = is_light(settings, flow, sharers, info.charge, now);
        self.latest.floor = lowest_queued(settings, queue, flow);
        self.latest.ceiling = Class::TOP;
        if settings.flows == FlowMode::Las {
            let attained = u64::from(checkpoint(flow).attained);
            let mut classes = (0..settings.last.index()).map(Class::new);
            let allowed = classes.find(|&class| attained < settings.classes[class].share_limit);
            self.latest.ceiling = allowed.unwrap_or(settings.last);
        }
    }

    /// A light flow goes free of charge, and from the default class rises, while it takes no room
    /// that others may need. Under `las` so does a flow that has sent little so far.
    #[inline(always)]
    fn goes_free(
        &mut self,
        settings: &Settings,
        queue: &Queue<N>,
        info: &PacketInfo,
        assignment: &mut Assignment,
    ) -> bool {
        let (own, highest) = (assignment.buffer, self.latest.floor.max(self.latest.ceiling));
        if own != settings.default_class || own != info.class {
            assignment.tag = self.latest.flow.tag(Tag::FREE);
            return self.latest.light
                && own < settings.default_class
                && highest <= own
                && has_spare_room(settings, queue, own);
        }
        if !self.latest.light && settings.flows != FlowMode::Las {
            return false;
        }
        let Some(buffer) = room_to_rise(settings, queue, highest) else { return false };
        (assignment.buffer, assignment.when_full) = (buffer, WhenFull::Demote);
        assignment.tag = self.latest.flow.tag(Tag::RISEN);
        true
    }

    /// Moves the packet down to the first buffer that allows its flow's backlog.
    #[inline(always)]
    fn sink(&mut self, settings: &Settings, assignment: &mut Assignment) {
        let flow = self.table.flow(self.latest.flow);
        self.latest.wait =
            saturating_sub(flow.paid_at, self.shares.clock) * self.latest.total_weight / TOKENS;
        // Thresholds count packets, so many small ones weigh as much as many full ones.
        let mut backlog = u64::from(flow.queued) * u64::from(settings.max_charge.0);
        if !self.latest.light {
            backlog =
                self.latest.wait.max(backlog * self.latest.weight.divide(self.latest.total_weight));
        }
        let highest = self.latest.floor.max(self.latest.ceiling);
        if assignment.buffer < highest {
            (assignment.buffer, assignment.when_full) = (highest, WhenFull::Demote);
        }
        for _ in 0..MAX_CLASSES {
            let assignment = checkpoint(assignment);
            self.latest.beyond_last = backlog >= settings.classes[assignment.buffer].share_limit;
            if !self.latest.beyond_last || assignment.buffer >= settings.last {
                break;
            }
            (assignment.buffer, assignment.when_full) =
                (assignment.buffer.below(), WhenFull::Demote);
        }
    }

    /// Drops from a flow that is beyond the last class's limit, or has long been over the target.
    #[inline(always)]
    fn drop_or_charge(
        &mut self,
        settings: &Settings,
        info: &PacketInfo,
        assignment: &mut Assignment,
        now: Nanos,
    ) -> Result<(), DropReason> {
        let flow = self.table.flow(self.latest.flow);
        let debt = self.latest.weight.times(saturating_sub(flow.paid_at, self.shares.clock));
        let owes = debt > SPARED_PACKETS * u64::from(settings.max_charge.0) * TOKENS;
        let heavy_and_owes = owes && !self.latest.light;
        if self.latest.beyond_last && (heavy_and_owes || u64::from(flow.queued) > SPARED_PACKETS) {
            return Err(DropReason::OverShare);
        }
        let over_target = heavy_and_owes && self.latest.wait > settings.standing_limit;
        let kind = match flow.early_drop.should_drop(&settings.codel, over_target, now) {
            true if info.ecn.is_capable() => Tag::MARKED,
            true => return Err(DropReason::Early),
            // A light flow's debt stops growing, since no drop would ever bring it down.
            false if heavy_and_owes || !owes => Tag::CHARGED,
            false => Tag::FREE,
        };
        assignment.tag = self.latest.flow.tag(kind);
        Ok(())
    }

    /// A class with `overflow: drop` loses no packet for want of the room that risen ones took.
    #[inline(always)]
    fn make_up_for_risen(
        &mut self,
        settings: &Settings,
        queue: &Queue<N>,
        assignment: &mut Assignment,
    ) {
        let buffer = assignment.buffer;
        if assignment.when_full == WhenFull::Drop
            && self.made_up_for < self.places_of_risen
            && buffer < settings.default_class
            && queue.level(buffer) >= settings.threshold(buffer)
        {
            self.made_up_for += 1;
            assignment.when_full = WhenFull::Demote;
        }
    }

    /// The packet that was given `tag` has found room, in `place`.
    #[inline(always)]
    pub fn admitted(&mut self, tag: Tag, place: PlaceId, charge: Bytes) {
        let flow = self.table.flow(FlowId::of(tag));
        (flow.newest, flow.queued) = (place, flow.queued + 1);
        flow.attained = flow.attained.saturating_add(charge.0);
        if tag.is_charged() {
            self.shares.charge(&mut self.table, FlowId::of(tag), self.latest.weight, charge);
        } else if tag.is(Tag::RISEN) {
            self.places_of_risen += PLACES_OF_A_RISEN_PACKET;
        }
    }

    /// A placed packet has left the queue, one way or another.
    #[inline(never)]
    pub fn left(&mut self, slot: u16, packet: &Packet, queue: &Queue<N>) {
        let flow = self.table.flow(FlowId::of(packet.tag));
        flow.queued -= 1;
        if queue.place(flow.newest).slot() == slot {
            flow.newest = PlaceId::NONE;
        }
        if packet.tag.is(Tag::RISEN) {
            self.places_of_risen -= PLACES_OF_A_RISEN_PACKET;
            self.made_up_for = self.made_up_for.saturating_sub(PLACES_OF_A_RISEN_PACKET);
        }
        if queue.total() == 0 {
            self.shares.forgive();
        } else if packet.tag.is_charged() {
            self.shares.pay(&mut self.table, packet.charge);
        }
    }
}

/// Meters an arrival against the light rate, which allows a burst of a full packet and one more.
#[inline(always)]
fn is_light(settings: &Settings, flow: &mut Flow, sharers: u64, charge: Bytes, now: Nanos) -> bool {
    let slowdown = LIGHT_FRACTION * sharers;
    let allowance = settings.pace.time(settings.max_charge).0 * slowdown;
    let ahead = flow.light_at.since(now).0;
    let after = ahead + settings.pace.time(charge).0 * slowdown;
    flow.light_at = now + Nanos(after.min(2 * allowance + HEAVY_MEMORY.0));
    ahead <= allowance
}

#[inline(always)]
fn lowest_queued<const N: usize>(settings: &Settings, queue: &Queue<N>, flow: &Flow) -> Class {
    match (flow.queued, flow.newest) {
        (0, _) => Class::TOP,
        (_, PlaceId::NONE) => settings.last,
        (_, newest) => queue.place(newest).buffer.min(settings.last),
    }
}

#[inline(always)]
fn has_spare_room<const N: usize>(settings: &Settings, queue: &Queue<N>, buffer: Class) -> bool {
    2 * queue.level(buffer) < settings.threshold(buffer)
}

/// The highest buffer from `floor` on, and above the default class, that is less than half full.
#[inline(always)]
fn room_to_rise<const N: usize>(
    settings: &Settings,
    queue: &Queue<N>,
    floor: Class,
) -> Option<Class> {
    // In a full queue a risen packet would push another out.
    if queue.total() >= settings.capacity {
        return None;
    }
    let mut buffers = (floor.index()..settings.default_class.index()).map(Class::new);
    buffers.find(|&buffer| has_spare_room(settings, queue, buffer))
}
