//! The rates and times that settings give the engine's parts.

use super::Excess;
use crate::{Nanos, Pace, PerClass};
use bytemuck::Zeroable;

/// The rate above which a class's packets are demoted or dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct Policing {
    /// Zero where the class has no policer.
    pub pace: Pace,
    /// The time in which the policer's rate fills its burst.
    pub burst: Nanos,
    pub excess: Excess,
}

/// The part of the link that a class may use at its own priority.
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

/// CoDel's two times, fitted to a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub(crate) struct Timing {
    pub target: Nanos,
    pub interval: Nanos,
}

/// The bounds, taken apart by what a change of rate or thresholds does to each part.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub(crate) struct Terms {
    /// The most link time that one departure takes.
    pub packet_time: Nanos,
    /// The departures that a packet may wait for, but for those below. Its admission fixes them.
    pub own: PerClass<u64>,
    /// The arrivals that may overtake a packet while it passes through each buffer above its own.
    pub passing: PerClass<u64>,
}

/// What may take the relay's fast path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct Allowance {
    /// The pace that the top class's light packets may keep up together, or zero if none may pass.
    pub(crate) pace: Pace,
    /// The time in which that pace earns their largest burst. One flow may use half of it.
    pub(crate) burst: Nanos,
}
