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
use crate::{Bytes, Class, MAX_CLASSES, Nanos, Offer, SLOTS, Settings, SlotId};
use bytemuck::Zeroable;
use core::cmp::Ordering;
use shares::{Shares, TOKENS};
use table::{Flow, FlowId, Table};

/// A flow is light while it sends less than its share divided by this.
const LIGHT_FRACTION: u64 = 2;
/// How long a flow that stops being heavy is still taken for one, beyond its burst allowance.
const HEAVY_MEMORY: Nanos = Nanos::from_millis(100);
/// A flow that owes no more than this many full packets is spared early drops: TCP needs as many.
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

/// A flow's share is four times larger above the default class, and four times smaller below it.
#[inline(always)]
fn weight(settings: &Settings, class: Class) -> u64 {
    match class.cmp(&settings.default_class) {
        Ordering::Less => 16,
        Ordering::Equal => 4,
        Ordering::Greater => 1,
    }
}

/// Where the first stage sends a packet.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    pub class: Class,
    pub when_full: WhenFull,
    pub flow: FlowTag,
    /// What its flow is charged at.
    weight: u8,
}

impl Placement {
    #[inline(always)]
    pub fn without_flow(class: Class, when_full: WhenFull) -> Self {
        Self { class, when_full, flow: FlowTag::NONE, weight: 0 }
    }
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Flows {
    shares: Shares,
    /// Whether a packet has risen since the buffers above the default class were last empty.
    crowded_by_risen: bool,
    table: Table,
}

impl Flows {
    /// Places a packet that the rules and policers gave `own`, or says in which class it is lost.
    #[inline(always)]
    pub fn place(
        &mut self,
        settings: &Settings,
        queue: &Queue<SLOTS>,
        offer: &Offer,
        own: Placement,
        now: Nanos,
    ) -> Result<Placement, (Class, DropReason)> {
        let favoured = own.class < settings.default_class;
        let id = self.table.place(offer.flow_hash, favoured, self.shares.clock, now);
        let id = id.ok_or((own.class, DropReason::FlowTable))?;
        let flow = self.table.flow(id);
        let weight = weight(settings, own.class);
        let total_weight = self.shares.weight_with(flow, weight);
        let sharers = (total_weight / weight).max(1);
        let light = is_light(settings, flow, sharers, offer.charge, now);
        let floor = lowest_queued(settings, queue, flow);

        if queue.level(settings.default_class.above()) == 0 {
            self.crowded_by_risen = false;
        }
        let mut when_full = if self.crowded_by_risen { WhenFull::Demote } else { own.when_full };
        if light {
            // It goes free of charge while it takes no room that others may need.
            let may_rise = offer.class == settings.default_class && own.class == offer.class;
            if favoured && floor <= own.class && has_spare_room(settings, queue, own.class) {
                return Ok(Placement { when_full, flow: FlowTag::new(id, false), ..own });
            }
            if may_rise && let Some(class) = room_to_rise(settings, queue, floor) {
                self.crowded_by_risen = true;
                return Ok(Placement {
                    class,
                    when_full: WhenFull::Demote,
                    flow: FlowTag::new(id, false),
                    weight: 0,
                });
            }
        }

        let full_packet = u64::from(settings.max_charge.0);
        let debt = flow.paid_at.saturating_sub(self.shares.clock);
        let wait = debt * total_weight / TOKENS;
        // Thresholds count packets, so many small ones weigh as much as many full ones.
        let held = u64::from(flow.queued) * full_packet;
        let backlog = if light { held } else { wait.max(held * sharers) };
        let (class, beyond_last) = sink(settings, own.class.max(floor), backlog);
        if beyond_last && u64::from(flow.queued) > SPARED_PACKETS.min(backlog / full_packet / 2) {
            return Err((class, DropReason::OverShare));
        }
        let over_target = debt * weight > SPARED_PACKETS * full_packet * TOKENS
            && settings.pace.time(Bytes(wait.min(u32::MAX.into()) as u32)) > early_drop::TARGET;
        if flow.early_drop.should_drop(over_target, now) {
            return Err((class, DropReason::Early));
        }
        if class != own.class {
            when_full = WhenFull::Demote;
        }
        Ok(Placement { class, when_full, flow: FlowTag::new(id, true), weight: weight as u8 })
    }

    /// The placed packet found room, in `slot`.
    #[inline(always)]
    pub fn admitted(&mut self, placement: Placement, slot: SlotId, charge: Bytes) {
        let id: FlowId = placement.flow.id();
        let flow = self.table.flow(id);
        flow.newest = slot.number();
        flow.queued += 1;
        if placement.flow.charged() {
            self.shares.charge(&mut self.table, id, placement.weight.into(), charge);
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

/// The highest buffer that a packet can enter without overtaking its own flow.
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
    if queue.total() >= settings.capacity() {
        return None;
    }
    let mut buffers = (floor.index()..settings.default_class.index()).map(Class::new);
    buffers.find(|&buffer| has_spare_room(settings, queue, buffer))
}

/// The first class from `class` down that allows `backlog`, and whether even the last does not.
#[inline(always)]
fn sink(settings: &Settings, mut class: Class, backlog: u64) -> (Class, bool) {
    for _ in 0..MAX_CLASSES {
        if backlog < settings.classes[class].share_limit {
            return (class, false);
        }
        if class >= settings.last {
            break;
        }
        class = class.below();
    }
    (class, true)
}
