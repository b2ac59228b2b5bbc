//! The part of the link that a class may use at its own priority.

use crate::{Bytes, Nanos, Pace};
use bytemuck::Zeroable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct Share {
    /// Zero where the class may use all of the link.
    pub pace: Pace,
    /// The time in which that pace earns as many full packets as the class's threshold.
    pub(crate) burst: Nanos,
}

impl Share {
    #[inline(always)]
    pub(crate) fn is_whole_link(&self) -> bool {
        self.pace == Pace::zeroed()
    }
}

/// A token bucket, kept as the time at which it is full again.
#[derive(Clone, Copy, Zeroable)]
#[repr(transparent)]
pub(crate) struct ShareMeter(pub(super) Nanos);

impl ShareMeter {
    /// Takes a packet's tokens if there are enough. Light packets may go twice as deep into debt,
    /// so a flood that keeps the bucket empty takes nothing from them. They pay double there, which
    /// holds a flood of light flows to half of the share.
    #[inline(always)]
    pub fn allows(&mut self, share: &Share, charge: Bytes, light: bool, now: Nanos) -> bool {
        let deepest = share.burst + share.burst;
        // A change of settings may have left a debt that these could never have allowed.
        let owed = self.0.since(now).min(deepest);
        let cost = share.pace.time(charge);
        let after = owed + cost + if owed + cost > share.burst { cost } else { Nanos::ZERO };
        let allowed = after <= if light { deepest } else { share.burst };
        self.0 = now + if allowed { after } else { owed };
        allowed
    }

    #[inline(always)]
    pub fn is_used_up(&self, share: &Share, now: Nanos) -> bool {
        !share.is_whole_link() && self.0 > now + share.burst
    }

    /// What the class sends from the last buffer counts too, while there are tokens for it.
    #[inline(always)]
    pub fn charge_excess(&mut self, share: &Share, charge: Bytes, now: Nanos) {
        if !self.is_used_up(share, now) {
            self.0 = self.0.max(now) + share.pace.time(charge);
        }
    }
}
