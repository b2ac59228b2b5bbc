//! Meters a class against its share of the link.

use crate::settings::Share;
use crate::{Bytes, Nanos};
use bytemuck::Zeroable;

/// A token bucket. A class pays when it takes a place in its own buffer, but may give that place to
/// a larger packet or use one that it did not pay for, so it settles up as it sends.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct ShareMeter {
    /// When the bucket is full again.
    pub(super) full_at: Nanos,
    /// The tokens that were paid for packets not sent yet.
    paid: Nanos,
}

impl ShareMeter {
    /// Takes a packet's tokens if there are enough. Light packets may go twice as deep into debt,
    /// so a flood that keeps the bucket empty takes nothing from them. They pay double there, which
    /// holds a flood of light flows to half of the share.
    #[inline(always)]
    pub fn allows(&mut self, share: &Share, charge: Bytes, light: bool, now: Nanos) -> bool {
        let deepest = share.burst + share.burst;
        // A change of settings may have left a debt that these could never have allowed.
        let owed = self.full_at.since(now).min(deepest);
        let cost = share.pace.time(charge);
        let after = owed + cost + if owed + cost > share.burst { cost } else { Nanos::ZERO };
        let allowed = after <= if light { deepest } else { share.burst };
        self.full_at = now + if allowed { after } else { owed };
        if allowed {
            self.paid = (self.paid + cost).min(deepest);
        }
        allowed
    }

    /// Whether there are too few tokens for a packet of this `charge`.
    #[inline(always)]
    pub fn lacks(&self, share: &Share, charge: Bytes, now: Nanos) -> bool {
        !share.is_whole_link() && self.full_at + share.pace.time(charge) > now + share.burst
    }

    /// Charges for whatever part of a sent packet was not paid for. That leaves light packets half
    /// of their depth, and a class that has the link to itself runs up no further debt.
    #[inline(always)]
    pub fn settle(&mut self, share: &Share, charge: Bytes, alone: bool, now: Nanos) {
        let cost = share.pace.time(charge);
        let (owed, unpaid) = (self.full_at.since(now), cost.since(self.paid));
        self.paid = self.paid.since(cost);
        let deepest = share.burst + Nanos(if alone { 0 } else { share.burst.0 / 2 });
        self.full_at = now + owed.max((owed + unpaid).min(deepest));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Pace, Rate};

    /// A packet costs a millisecond, and the burst is four.
    const PACKET: Bytes = Bytes(1000);
    const SHARE: Share = Share { pace: Pace::of(Rate(8_000_000)), burst: Nanos::from_millis(4) };
    const NOW: Nanos = Nanos::from_millis(1000);

    fn burst(meter: &mut ShareMeter, light: bool, after: u64) -> usize {
        let now = NOW + Nanos::from_millis(after);
        (0..100).filter(|_| meter.allows(&SHARE, PACKET, light, now)).count()
    }

    #[test]
    fn light_packets_go_twice_as_deep_and_pay_double_there() {
        let meter = &mut ShareMeter::zeroed();
        assert_eq!([false, true].map(|light| burst(meter, light, 0)), [4, 2]);
        assert_eq!([4, 6].map(|after| burst(meter, false, after)), [0, 2]);
        assert_eq!(burst(&mut ShareMeter::zeroed(), true, 0), 6);
    }

    #[test]
    fn only_what_was_not_paid_for_is_charged_as_it_leaves() {
        let owed = |sent, alone| {
            let mut meter = ShareMeter::zeroed();
            (0..2).for_each(|_| assert!(meter.allows(&SHARE, PACKET, false, NOW)));
            (0..sent).for_each(|_| meter.settle(&SHARE, PACKET, alone, NOW));
            (meter.full_at.since(NOW).0 / 1_000_000, meter.lacks(&SHARE, PACKET, NOW))
        };
        assert_eq!([2, 3, 9].map(|sent| owed(sent, false)), [(2, false), (3, false), (6, true)]);
        assert_eq!(owed(9, true), (4, true));
    }
}
