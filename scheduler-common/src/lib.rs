//! The scheduling engine that fsb's qdisc, relay and simulator share.
//!
//! # The algorithm
//!
//! Strict priority gives the top class a delay bound and may starve the others. Fractional Service
//! Buffers mend that with one rule: every packet that overtakes a lower buffer pays it a credit, and
//! with enough credits that buffer's head moves up. A packet can then be overtaken only so often
//! before it reaches the top. The thresholds limit what is ahead of it when it comes, so each class
//! has a bound in departures, and the shaper's rate turns that into a time. [`bound`] has the sums.
//!
//! That argument never asks which packets it counts. So the buffers order *places*, each of which
//! names only a class. With `flows: off` a place belongs to the packet that took it. With `flows: fair`
//! a place is a full packet's time at the link, and packets wait in their flows' own queues. The class
//! fills each of its places with light packets first, and then by deficit round robin among hosts and
//! their flows. CoDel keeps each flow's queue short. `wfq` and `las` keep no queues, and instead choose
//! the buffer that a flow's packet enters.
//!
//! # A packet's way
//!
//! 1. [`classify`] reads its class, flow and host, and makes a [`PacketInfo`].
//! 2. [`Scheduler::enqueue`] polices it, and finds it a place, which may push out another packet. It
//!    returns a slot number, under which the caller keeps the packet itself.
//! 3. [`Scheduler::dequeue`] waits for the shaper, serves the first place, and chooses its packet.
//! 4. The audit compares that packet's wait with its bound, and counts it as late if it was longer.
//!
//! The work for a packet does not depend on how many packets or flows there are.
//!
//! # What the BPF verifier asks
//!
//! Nothing allocates, panics or uses floats. Every index is masked to its array, every loop has a
//! limit, and time and randomness come from the caller, through [`Host`].
//!
//! This crate is internal to fsb: its items are public for the sibling crates only.

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

mod audit;
pub mod bound;
mod bufferless;
mod buffers;
pub mod classify;
pub mod counters;
mod derive;
mod fair;
mod hash;
mod host;
pub mod layout;
mod meter;
pub mod overhead;
mod packets;
mod policer;
mod queues;
mod scheduler;
pub mod settings;
mod shaper;
mod units;
mod verifier;
pub mod wire;

pub use classify::PacketInfo;
pub use fair::census;
pub use host::{Host, Signal};
pub use packets::SlotId;
pub use queues::Arrival;
pub use scheduler::{CompactScheduler, Departure, Scheduler};
pub use settings::Settings;
pub use shaper::MAX_CATCH_UP;
pub use units::{Bytes, Class, MAX_CLASSES, MAX_THRESHOLD, Nanos, Pace, PerClass, Rate, SLOTS};
#[cfg(target_arch = "bpf")]
pub use verifier::{hide, opaque};
