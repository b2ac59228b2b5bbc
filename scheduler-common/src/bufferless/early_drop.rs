//! CoDel's control law for one flow: a queue that stands for an interval costs a packet, and the
//! intervals shrink with the square root of the drops until it goes.

use crate::Nanos;
use crate::settings::Timing;
use crate::units::saturating_sub;
use bytemuck::Zeroable;

/// After a pause of this many intervals, a flow's earlier drops say nothing of it.
const INTERVALS_TO_FORGET: u64 = 10;

/// A time, above a bit that says whether the flow is over the target and a byte that counts its
/// recent drops. At that time the next drop is due, or under the target the count falls by one.
#[derive(Clone, Copy, Zeroable)]
#[repr(transparent)]
pub(super) struct EarlyDrop(u64);

impl EarlyDrop {
    const COUNT: u64 = u8::MAX as u64;
    const OVER: u64 = Self::COUNT + 1;
    const TIME: u64 = !(Self::OVER | Self::COUNT);

    /// Whether to drop an arrival, given whether its flow is now over the target.
    ///
    /// The count fades slowly, since a flow that comes straight back needs the same pressure again.
    #[inline(always)]
    pub fn should_drop(&mut self, timing: &Timing, over_target: bool, now: Nanos) -> bool {
        let (mut due, mut drops) = (self.0 & Self::TIME, self.0 & Self::COUNT);
        let was_over = self.0 & Self::OVER != 0;
        if over_target == was_over && now.0 < due {
            return false;
        }
        let dropping = over_target && was_over;
        if dropping {
            drops = (drops + 1).min(Self::COUNT);
        } else if !was_over && now.0 >= due {
            drops = if now.0 > due + timing.intervals(INTERVALS_TO_FORGET).0 {
                0
            } else {
                saturating_sub(drops, 1)
            };
        }
        due = now.0 + timing.spacing((drops as u8).saturating_add(1)).0;
        self.0 = due & Self::TIME | if over_target { Self::OVER } else { 0 } | drops;
        dropping
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Has a packet arrive each millisecond of `times`, and returns those that are dropped.
    fn dropped(state: &mut EarlyDrop, times: core::ops::Range<u64>, over_target: bool) -> Vec<u64> {
        let timing =
            Timing { target: Nanos::ZERO, interval: Nanos::from_millis(100), spares_bursts: true };
        let at = |time| Nanos::from_millis(10_000 + time);
        times.filter(|&time| state.should_drop(&timing, over_target, at(time))).collect()
    }

    #[test]
    fn drops_close_up_while_the_queue_stands_and_their_count_fades_once_it_has_gone() {
        let first_after = |pause: u64, sending: bool| {
            let (mut state, back) = (EarlyDrop::zeroed(), 280 + pause);
            assert_eq!(dropped(&mut state, 0..280, true), [100, 171, 229, 279]);
            assert_eq!(dropped(&mut state, 280..if sending { back } else { 281 }, false), []);
            dropped(&mut state, back..back + 200, true)[0] - back
        };
        assert_eq!([10, 50, 100, 400].map(|pause| first_after(pause, true)), [45, 50, 58, 100]);
        assert_eq!([1000, 1100].map(|pause| first_after(pause, false)), [50, 100]);
    }
}
