//! The delay bounds. docs/guarantee.md proves them.

use crate::queues::MOST_CHANGE;
use crate::settings::{BufferRule, Discipline, FlowMode, Terms};
use crate::{Bytes, Class, MAX_CLASSES, Nanos, Pace, Settings};
use bytemuck::Zeroable;

impl Terms {
    pub fn of(settings: &Settings) -> Self {
        let mut terms = Self::zeroed();
        terms.packet_time = settings.pace.time_of_many(settings.longest_departure(), 1);
        for class in (0..=settings.last.index()).map(Class::new) {
            let Some(departures) = departures(settings, class) else { continue };
            terms.own[class] = departures - terms.passing.0.iter().sum::<u64>();
            if settings.discipline == Discipline::Fsb && class != Class::TOP {
                let separate = settings.buffer_rule == BufferRule::Separate;
                let taken = if separate { settings.threshold(class.above()) } else { 0 };
                let room = u64::from(settings.threshold(class) - taken);
                terms.passing[class] = passing(room, settings.classes[class].price.into());
            }
        }
        terms
    }
}

/// W_i of `fsb` for the last of `thresholds`: its packets are among the next W_i departures.
pub fn fsb_departures(thresholds: &[u64], prices: &[u64]) -> u64 {
    thresholds.last().map_or(0, |ahead| ahead + overtakers(thresholds, prices))
}

/// The most arrivals that overtake a packet on its way up from the last buffer, where buffer j
/// admits a packet only while it holds fewer than `room[j]`.
fn overtakers(room: &[u64], prices: &[u64]) -> u64 {
    let own = room.len() - 1;
    (1..=own)
        .map(|j| if j == own { prices[j] * room[j] } else { passing(room[j], prices[j]) })
        .sum()
}

/// Promotions may overfill a buffer by two packets.
fn passing(room: u64, price: u64) -> u64 {
    price * (room + 2)
}

/// The places that `buffer` keeps from open ones. Each shortens its bound by 1 + n_i, and so they make up for the
/// turns by which the classes above may overtake on change.
pub(crate) fn places_kept(settings: &Settings, buffer: Class) -> u16 {
    let applies = settings.flows == FlowMode::Fair && settings.discipline == Discipline::Fsb;
    let turns = if applies { MOST_CHANGE * buffer.index() as u32 } else { 0 };
    turns.div_ceil(settings.classes[buffer].price.saturating_add(1)) as u16
}

/// Whether every buffer can keep those places, and still has one of its own.
pub(crate) fn has_room_for_change(settings: &Settings) -> bool {
    Class::TOP.lower_to(settings.last).all(|buffer| {
        let (kept, own) = (
            places_kept(settings, buffer),
            settings.threshold(buffer) - settings.threshold(buffer.above()),
        );
        kept == 0 || settings.nested && u32::from(kept) < own
    })
}

/// How many departures include a packet admitted to `buffer`, where a bound is proven. Under `flows: fair`
/// each is a full packet's time.
pub fn departures(settings: &Settings, buffer: Class) -> Option<u64> {
    use Discipline::*;
    let own = buffer.index();
    let thresholds = settings.classes.0.map(|class| u64::from(class.threshold));
    let prices = settings.classes.0.map(|class| u64::from(class.price));
    let capacity = u64::from(settings.capacity);
    // Every discipline is named, so that a new one gets no bound without a proof of its own.
    match (settings.discipline, settings.buffer_rule) {
        (Fifo, BufferRule::Separate) | (FsbStrict, BufferRule::Shared) => None,
        (Fifo, _) => Some(capacity),
        (Fsb | Hol | Pj | Mbp | Jos | Jia1 | Jia2, BufferRule::Shared) => {
            (own == 0).then_some(capacity)
        }
        (FsbStrict | Hol | Pj | Mbp | Jos | Jia1 | Jia2, _) => (own == 0).then_some(thresholds[0]),
        (Fsb, _) if own == 0 => Some(thresholds[0]),
        (Fsb, BufferRule::Nested | BufferRule::Partial) => {
            Some(fsb_departures(&thresholds[..=own], &prices))
        }
        (Fsb, BufferRule::Separate) => {
            let mut room = [0; MAX_CLASSES];
            for j in 1..=own {
                room[j] = thresholds[j] - thresholds[j - 1];
            }
            // Promotions overfill buffer 0 by one packet at most, and the others by two.
            let overfill = 2 * own as u64 - 1;
            Some(thresholds[own] + overfill + overtakers(&room[..=own], &prices))
        }
    }
}

/// A bound in departures as a time. One more packet may be on the wire already.
pub fn time(departures: u64, pace: Pace, largest: Bytes) -> Nanos {
    pace.time_of_many(largest, departures + 1)
}

/// The most that the link is charged for the departure of a packet of `charge`.
#[inline(always)]
pub fn longest_departure(charge: Bytes, charges_drops: bool) -> Bytes {
    Bytes(charge.0 + if charges_drops { charge.0 / 2 } else { 0 })
}
