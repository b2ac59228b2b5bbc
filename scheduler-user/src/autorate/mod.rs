//! Finds the rate of a link from the delay beyond it. Nothing here does I/O or reads a clock.
//!
//! Probes go to the reflectors in turn, and the [`panel`] votes on how much longer they take than
//! usual. A [`controller`] for each direction raises the rate until that delay shows a queue at the
//! bottleneck. While a queue stands the bottleneck never rests, so the bytes that cross it between
//! two probes, over the time between them, are its capacity. The controller then drains the queue,
//! settles a little under that capacity, and climbs again, slowly at first.
//!
//! A longer route also adds delay, but that delay stays when the link has time to spare. It then
//! becomes the usual one, and the rate goes back to what it was.

mod advice;
mod clock;
mod controller;
mod follower;
mod history;
pub mod icmp;
mod jitter;
mod panel;
mod reflector;

pub use advice::Advice;
pub use controller::Limits;
pub use follower::{Activity, Finding, Follower};
pub use history::Traffic;
pub use panel::{Answer, Probe, ProbeKind};
pub use reflector::{Health, Standing};

/// A duration, or a time since any fixed moment.
pub type Seconds = f64;
/// Bits as the link charges them, with its overhead.
pub type Bits = f64;
type BitsPerSecond = f64;

#[cfg(test)]
mod tests;
