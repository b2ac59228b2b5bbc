//! Token buckets that cap a class's rate.

use crate::settings::Excess;
use crate::{Bytes, Class, MAX_CLASSES, Nanos, Pace, PerClass, Settings};
use bytemuck::Zeroable;

/// A token bucket, kept as the time at which it is full again.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Bucket {
    full_at: Nanos,
    carry: u64,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Policers {
    classes: PerClass<Bucket>,
    control_full_at: Nanos,
}

impl Policers {
    /// The class whose policer accepts the packet, or `None` if it is to be dropped.
    #[inline(always)]
    pub fn police(
        &mut self,
        settings: &Settings,
        mut class: Class,
        charge: Bytes,
        now: Nanos,
    ) -> Option<Class> {
        for _ in 0..MAX_CLASSES {
            let (policing, bucket) = (&settings.classes[class].policing, &mut self.classes[class]);
            let mut carry = bucket.carry;
            let owed = bucket.full_at.since(now) + policing.pace.time_carrying(charge, &mut carry);
            if policing.pace == Pace::zeroed() || owed <= policing.burst {
                *bucket = Bucket { full_at: now + owed, carry };
                return Some(class);
            }
            if policing.excess == Excess::Drop || class >= settings.last {
                break;
            }
            class = class.below();
        }
        None
    }

    /// Whether a control packet may go to the front. They get a sixteenth of the link there, in
    /// bursts of half a full packet, so that a flood of them cannot take over the top class.
    #[inline(always)]
    pub fn favours_control(&mut self, settings: &Settings, charge: Bytes, now: Nanos) -> bool {
        let owed = self.control_full_at.since(now);
        let favoured = owed.0 <= settings.pace.time(settings.max_charge).0 * 8;
        if favoured {
            self.control_full_at = now + owed + Nanos(settings.pace.time(charge).0 * 16);
        }
        favoured
    }

    /// Forgives what new settings could never have let a bucket owe.
    #[inline(always)]
    pub fn fit(&mut self, settings: &Settings, now: Nanos) {
        for (bucket, class) in self.classes.0.iter_mut().zip(&settings.classes.0) {
            bucket.full_at = Nanos(bucket.full_at.0.min((now + class.policing.burst).0));
        }
        self.control_full_at = Nanos::ZERO;
    }
}
