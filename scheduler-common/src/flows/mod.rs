//! The flow stage: fairness between flows, with no queue for any of them.
//!
//! The time that a flow needs to earn its packet's tokens picks the class: the longer, the lower.
//! A light flow of the default class rises instead. Whatever the class, a packet never enters a
//! buffer ahead of its flow's newest queued packet, so no flow is reordered.

mod early_drop;
mod shares;
mod table;

pub(crate) use table::FlowTag;

use crate::buffers::{Queue, Slot, WhenFull};
use crate::counters::DropReason;
use crate::units::surplus;
use crate::verifier::checkpoint;
use crate::{Bytes, Class, MAX_CLASSES, Nanos, Offer, SLOTS, Settings, SlotId};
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
    settings.pace.bytes_in(early_drop::TARGET)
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

/// Where the first stage sends a packet.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Placement {
    pub class: Class,
    pub when_full: WhenFull,
    pub flow: FlowTag,
    /// What its flow is charged at.
    weight: Weight,
}

impl Placement {
    #[inline(always)]
    pub fn without_flow(class: Class, when_full: WhenFull) -> Self {
        Self { class, when_full, flow: FlowTag::NONE, weight: Weight::LOW }
    }
}

/// What is known of the packet being placed, from one [`checkpoint`] to the next.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Latest {
    flow: FlowId,
    light: bool,
    /// The highest buffer that it can enter without overtaking its own flow.
    floor: Class,
    beyond_last: bool,
    /// Its flow's, in bytes of link time.
    wait: u64,
    /// Of all flows in debt, its own included.
    total_weight: u64,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Flows {
    shares: Shares,
    /// Whether a packet has risen since the buffers above the default class were last empty.
    crowded_by_risen: bool,
    latest: Latest,
    table: Table,
}

impl Flows {
    /// Moves a packet from the `placement` that the rules and policers gave it, or says why it is
    /// lost there.
    #[inline(always)]
    pub fn place(
        &mut self,
        settings: &Settings,
        queue: &Queue<SLOTS>,
        offer: &Offer,
        placement: &mut Placement,
        now: Nanos,
    ) -> Result<(), DropReason> {
        placement.weight = weight(settings, placement.class);
        let favoured = checkpoint(placement).weight == Weight::HIGH;
        let place = self.table.place(offer.flow_hash, favoured, self.shares.clock, now);
        self.latest.flow = place.ok_or(DropReason::FlowTable)?;

        checkpoint(self).look_at_flow(settings, queue, offer, checkpoint(placement), now);
        let this = checkpoint(self);
        if this.latest.light && this.lets_through(settings, queue, offer, checkpoint(placement)) {
            placement.flow = FlowTag::new(this.latest.flow, false);
            return Ok(());
        }
        checkpoint(this).sink(settings, checkpoint(placement));
        checkpoint(this).judge(settings, checkpoint(placement), now)
    }

    #[inline(always)]
    fn look_at_flow(
        &mut self,
        settings: &Settings,
        queue: &Queue<SLOTS>,
        offer: &Offer,
        placement: &mut Placement,
        now: Nanos,
    ) {
        let flow = self.table.flow(self.latest.flow);
        self.latest.total_weight = self.shares.weight_with(flow, placement.weight);
        let mut sharers = placement.weight.divide(self.latest.total_weight);
        if placement.weight == Weight::HIGH {
            sharers = sharers.min(MOST_SHARERS_ABOVE_DEFAULT);
        }
        self.latest.light = is_light(settings, flow, sharers, offer.charge, now);
        self.latest.floor = lowest_queued(settings, queue, flow);
        if self.crowded_by_risen {
            self.crowded_by_risen = queue.level(settings.default_class.above()) != 0;
            if self.crowded_by_risen {
                placement.when_full = WhenFull::Demote;
            }
        }
    }

    /// A light flow goes free of charge, and from the default class rises, while it takes no room
    /// that others may need.
    #[inline(always)]
    fn lets_through(
        &mut self,
        settings: &Settings,
        queue: &Queue<SLOTS>,
        offer: &Offer,
        placement: &mut Placement,
    ) -> bool {
        let (own, floor) = (placement.class, self.latest.floor);
        if own != settings.default_class || own != offer.class {
            return own < settings.default_class
                && floor <= own
                && has_spare_room(settings, queue, own);
        }
        let Some(class) = room_to_rise(settings, queue, floor) else { return false };
        (placement.class, placement.when_full) = (class, WhenFull::Demote);
        self.crowded_by_risen = true;
        true
    }

    /// Moves the packet down to the first class that allows its flow's backlog.
    #[inline(always)]
    fn sink(&mut self, settings: &Settings, placement: &mut Placement) {
        let flow = self.table.flow(self.latest.flow);
        self.latest.wait =
            surplus(flow.paid_at, self.shares.clock) * self.latest.total_weight / TOKENS;
        // Thresholds count packets, so many small ones weigh as much as many full ones.
        let mut backlog = u64::from(flow.queued) * u64::from(settings.max_charge.0);
        if !self.latest.light {
            backlog =
                self.latest.wait.max(backlog * placement.weight.divide(self.latest.total_weight));
        }
        if placement.class < self.latest.floor {
            (placement.class, placement.when_full) = (self.latest.floor, WhenFull::Demote);
        }
        for _ in 0..MAX_CLASSES {
            let placement = checkpoint(placement);
            self.latest.beyond_last = backlog >= settings.classes[placement.class].share_limit;
            if !self.latest.beyond_last || placement.class >= settings.last {
                break;
            }
            (placement.class, placement.when_full) = (placement.class.below(), WhenFull::Demote);
        }
    }

    /// Drops from a flow that is beyond the last class's limit, or has long been over the target.
    #[inline(always)]
    fn judge(
        &mut self,
        settings: &Settings,
        placement: &mut Placement,
        now: Nanos,
    ) -> Result<(), DropReason> {
        let flow = self.table.flow(self.latest.flow);
        let debt = placement.weight.times(surplus(flow.paid_at, self.shares.clock));
        let owes = debt > SPARED_PACKETS * u64::from(settings.max_charge.0) * TOKENS;
        let heavy_and_owes = owes && !self.latest.light;
        if self.latest.beyond_last && (heavy_and_owes || u64::from(flow.queued) > SPARED_PACKETS) {
            return Err(DropReason::OverShare);
        }
        let over_target = heavy_and_owes && self.latest.wait > settings.standing_limit;
        if flow.early_drop.should_drop(over_target, now) {
            return Err(DropReason::Early);
        }
        // A light flow's debt stops growing, since no drop would ever bring it down.
        placement.flow = FlowTag::new(self.latest.flow, heavy_and_owes || !owes);
        Ok(())
    }

    /// The placed packet found room, in `slot`.
    #[inline(always)]
    pub fn admitted(&mut self, placement: Placement, slot: SlotId, charge: Bytes) {
        let id: FlowId = placement.flow.id();
        let flow = self.table.flow(id);
        flow.newest = slot.number();
        flow.queued += 1;
        if placement.flow.charged() {
            self.shares.charge(&mut self.table, id, placement.weight, charge);
        }
    }

    /// A placed packet has left the queue, one way or another.
    #[inline(always)]
    pub fn left(&mut self, id: SlotId, slot: &Slot, queue_empty: bool) {
        let flow = self.table.flow(slot.flow.id());
        flow.queued -= 1;
        if flow.newest == id.number() {
            flow.newest = 0;
        }
        if queue_empty {
            self.shares.forgive();
        } else if slot.flow.charged() {
            self.shares.pay(&mut self.table, slot.charge);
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
fn lowest_queued(settings: &Settings, queue: &Queue<SLOTS>, flow: &Flow) -> Class {
    match (flow.queued, flow.newest) {
        (0, _) => Class::TOP,
        (_, 0) => settings.last,
        (_, newest) => queue.slot(newest).buffer.min(settings.last),
    }
}

#[inline(always)]
fn has_spare_room(settings: &Settings, queue: &Queue<SLOTS>, buffer: Class) -> bool {
    2 * queue.level(buffer) < settings.threshold(buffer)
}

/// The highest buffer from `floor` on, and above the default class, that is less than half full.
#[inline(always)]
fn room_to_rise(settings: &Settings, queue: &Queue<SLOTS>, floor: Class) -> Option<Class> {
    // In a full queue a risen packet would push another out.
    if queue.total() >= settings.capacity {
        return None;
    }
    let mut buffers = (floor.index()..settings.default_class.index()).map(Class::new);
    buffers.find(|&buffer| has_spare_room(settings, queue, buffer))
}
