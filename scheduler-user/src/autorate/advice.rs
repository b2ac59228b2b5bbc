//! What fixed rate would do, judging by the rates that a busy link was given.

use super::{BitsPerSecond, Seconds};
use scheduler_common::Rate;
use std::collections::VecDeque;

/// Advice takes this many busy seconds, and looks back over as many as the next constant says.
const ENOUGH: usize = 120;
const KEPT: usize = 1800;
/// A link is steady if its good seconds are no more than this much faster than its bad ones.
const STEADY: f64 = 1.2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Advice {
    /// The link kept up with this rate for nine tenths of its busy time.
    pub low: Rate,
    /// It was faster than this for a tenth.
    pub high: Rate,
}

impl Advice {
    /// `None` if the link moves too much for any.
    pub fn fixed_rate(&self) -> Option<Rate> {
        (self.high.0 as f64 <= STEADY * self.low.0 as f64).then_some(self.low)
    }
}

#[derive(Default)]
pub struct Adviser {
    /// One for each busy second.
    rates: VecDeque<BitsPerSecond>,
    busy_for: Seconds,
    advice: Option<Advice>,
}

impl Adviser {
    /// The link has been busy for `elapsed` more, and `rate` was safe.
    pub fn add(&mut self, rate: BitsPerSecond, elapsed: Seconds) {
        self.busy_for += elapsed;
        if self.busy_for < 1.0 {
            return;
        }
        self.busy_for = self.busy_for.fract();
        self.rates.push_back(rate);
        if self.rates.len() == KEPT + 10 {
            self.rates.drain(..10);
        }
        if self.rates.len() >= ENOUGH && self.rates.len().is_multiple_of(10) {
            let mut sorted = Vec::from(self.rates.clone());
            sorted.sort_by(f64::total_cmp);
            let tenths = |count: usize| three_digits(sorted[sorted.len() * count / 10]);
            self.advice = Some(Advice { low: tenths(1), high: tenths(9) });
        }
    }

    pub fn advice(&self) -> Option<Advice> {
        self.advice
    }
}

/// Rounds down, so that the figure that people read is the whole of it.
fn three_digits(rate: BitsPerSecond) -> Rate {
    let bits = (rate.round() as u64).max(1);
    Rate(bits - bits % 10_u64.pow(bits.ilog10().saturating_sub(2)))
}
