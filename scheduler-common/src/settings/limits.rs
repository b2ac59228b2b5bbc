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

/// The rate at which a class may take open places in its own buffer: its share, or its policer's if less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub(crate) struct Ration {
    pub pace: Pace,
    /// The time in which it earns one. Zero where the class may use all of the link.
    pub turn: Nanos,
    /// The time in which it earns its largest burst.
    pub burst: Nanos,
    /// How far light packets may overdraw it, so that a flood in their class takes nothing from them.
    pub deepest: Nanos,
    /// Whether the class takes further places in the buffer below, and does not wait.
    pub demotes: bool,
}

/// CoDel's two times, fitted to a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub(crate) struct Timing {
    pub target: Nanos,
    pub interval: Nanos,
    /// Whether a queue that is draining by itself gets no signal.
    pub spares_bursts: bool,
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
