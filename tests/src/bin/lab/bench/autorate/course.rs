//! How the link's rate moves during a run.

use lab::radio::Signal;
use lab::{millis, seconds};
use std::time::Duration;

pub const MBIT: u64 = 1_000_000;
pub const PHASE: Duration = seconds(15);
/// After each phase begins, this much goes unmeasured.
pub const SETTLE: Duration = seconds(5);
/// The link changes only at multiples of this.
pub const TICK: Duration = millis(100);
const DROPOUT: std::ops::Range<Duration> = millis(8000)..millis(8200);
/// A drift is made of steps this far apart.
const DRIFT_STEP: Duration = millis(500);

/// The rate at its start and at its end, in Mbit/s.
#[derive(Clone, Copy)]
pub struct Phase(u64, u64);

pub const PHASES: [Phase; 5] =
    [Phase(20, 20), Phase(5, 5), Phase(18, 18), Phase(18, 8), Phase(8, 16)];

impl Phase {
    pub fn name(self) -> String {
        if self.0 == self.1 { self.0.to_string() } else { format!("{} to {}", self.0, self.1) }
    }
}

pub fn least_rate() -> u64 {
    PHASES.iter().map(|phase| phase.0.min(phase.1) * MBIT).min().unwrap()
}

pub fn mean_rate() -> u64 {
    PHASES.iter().map(|phase| (phase.0 + phase.1) * MBIT / 2).sum::<u64>() / PHASES.len() as u64
}

/// What the link does at `time` into the phase numbered `index`. Its dropouts lose packets and
/// hold them by turns.
pub fn signal(index: usize, time: Duration) -> Signal {
    if DROPOUT.contains(&time) {
        return if index.is_multiple_of(2) { Signal::Gone } else { Signal::Paused };
    }
    let Phase(from, to) = PHASES[index];
    let done = time.div_duration_f64(DRIFT_STEP).floor() / PHASE.div_duration_f64(DRIFT_STEP);
    Signal::Rate(((from as f64 + done * (to as f64 - from as f64)) * MBIT as f64) as u64)
}
