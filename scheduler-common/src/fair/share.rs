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
