//! Tells the two ways of a round trip apart by a reflector's clock, as far as that deserves trust.

use super::Seconds;

/// Timestamps count whole milliseconds.
const ROUNDING: Seconds = 0.0006;
/// More than any working clock drifts between two probes.
const LARGEST_DRIFT: Seconds = 0.002;
/// A clock is believed while fewer than this share of its recent timestamps were impossible.
const MOST_DOUBT: f64 = 0.2;

/// The way out cannot have gained less than nothing, nor more than the whole round trip. Keeping
/// to those two limits finds the clock's offset, follows its drift, and shows up a clock that lies.
pub struct RemoteClock {
    /// What the way out seems to take when it has no queue.
    offset: Option<Seconds>,
    doubt: f64,
}

impl Default for RemoteClock {
    fn default() -> Self {
        Self { offset: None, doubt: 1.5 * MOST_DOUBT }
    }
}

impl RemoteClock {
    /// The part of a round trip's `rise` that was on the way out. `apparent` is the reflector's time
    /// of receipt less our time of sending. A negative rise is a new least round trip.
    pub fn outward_part(&mut self, apparent: Seconds, rise: Seconds) -> Option<Seconds> {
        let offset = self.offset.get_or_insert(apparent - rise / 2.0);
        let claimed = apparent - *offset;
        let most = rise.max(0.0);
        let possible = (rise.min(0.0) - LARGEST_DRIFT..=most + LARGEST_DRIFT).contains(&claimed);
        *offset += claimed - claimed.clamp(-ROUNDING, most + ROUNDING);
        self.doubt += (f64::from(!possible) - self.doubt) / 8.0;
        (possible && self.is_believed()).then(|| claimed.clamp(0.0, most))
    }

    pub fn is_believed(&self) -> bool {
        self.doubt < MOST_DOUBT
    }

    /// The way out has become longer for good.
    pub fn lengthen(&mut self, by: Seconds) {
        self.offset = self.offset.map(|offset| offset + by);
    }
}
