//! What an attachment has carried lately.

use super::{Bits, BitsPerSecond, Seconds};
use std::collections::VecDeque;

/// Longer than any probe is waited for.
const KEPT: Seconds = super::panel::PATIENCE + 2.0;

/// Totals since any fixed moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub arrived: Bits,
    pub sent: Bits,
}

#[derive(Default)]
pub struct History(VecDeque<(Seconds, Traffic)>);

impl History {
    pub fn push(&mut self, now: Seconds, traffic: Traffic) {
        while self.0.get(1).is_some_and(|&(time, _)| time < now - KEPT) {
            self.0.pop_front();
        }
        self.0.push_back((now, traffic));
    }

    /// The totals at `time`, taking traffic to be even between two readings.
    pub fn at(&self, time: Seconds) -> Traffic {
        let next = self.0.partition_point(|&(read_at, _)| read_at <= time);
        match (next.checked_sub(1).map(|index| self.0[index]), self.0.get(next)) {
            (Some((start, before)), Some(&(end, after))) => {
                let part = (time - start) / (end - start);
                Traffic {
                    arrived: before.arrived + part * (after.arrived - before.arrived),
                    sent: before.sent + part * (after.sent - before.sent),
                }
            }
            (Some((_, only)), None) | (None, Some(&(_, only))) => only,
            (None, None) => Traffic::default(),
        }
    }

    /// How fast it sent in the `span` before `end`.
    pub fn sending_rate(&self, end: Seconds, span: Seconds) -> BitsPerSecond {
        (self.at(end).sent - self.at(end - span).sent) / span
    }
}
