//! The delay bounds. docs/guarantee.md proves them.

use crate::settings::{BufferRule, Discipline};
use crate::{Bytes, Class, MAX_CLASSES, Nanos, Pace, Settings};

/// W_i of `fsb` for the last of `thresholds`: its packets are among the next W_i departures.
pub fn fsb_departures(thresholds: &[u64], prices: &[u64]) -> u64 {
    thresholds.last().map_or(0, |ahead| ahead + overtakers(thresholds, prices))
}

/// The most arrivals that overtake a packet on its way up from the last buffer, where buffer j
/// admits a packet only while it holds fewer than `room[j]`.
fn overtakers(room: &[u64], prices: &[u64]) -> u64 {
    let own = room.len() - 1;
    (1..=own).map(|j| prices[j] * if j == own { room[j] } else { room[j] + 2 }).sum()
}

/// How many departures include a packet admitted to `buffer`, where a bound is proven.
pub fn departures(settings: &Settings, buffer: Class) -> Option<u64> {
    let own = buffer.index();
    let thresholds = settings.classes.0.map(|class| u64::from(class.threshold));
    let prices = settings.classes.0.map(|class| u64::from(class.price));
    let capacity = u64::from(settings.capacity);
    match (settings.discipline, settings.buffer_rule) {
        (Discipline::Fifo, BufferRule::Separate) | (Discipline::FsbStrict, BufferRule::Shared) => {
            None
        }
        (Discipline::Fifo, _) => Some(capacity),
        (_, BufferRule::Shared) => (own == 0).then_some(capacity),
        _ if own == 0 => Some(thresholds[0]),
        (Discipline::Fsb, BufferRule::Nested | BufferRule::Partial) => {
            Some(fsb_departures(&thresholds[..=own], &prices))
        }
        (Discipline::Fsb, BufferRule::Separate) => {
            let mut room = [0; MAX_CLASSES];
            for j in 1..=own {
                room[j] = thresholds[j] - thresholds[j - 1];
            }
            // Promotions overfill buffer 0 by one packet at most, and the others by two.
            let overfill = 2 * own as u64 - 1;
            Some(thresholds[own] + overfill + overtakers(&room[..=own], &prices))
        }
        _ => None,
    }
}

/// A bound in departures as a time. One more packet may be on the wire already.
pub fn time(departures: u64, pace: Pace, largest: Bytes) -> Nanos {
    pace.time_of_many(largest, departures + 1)
}
