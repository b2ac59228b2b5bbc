//! The scheduling engine that fsb's qdisc, relay and simulator share.
//!
//! [`classify`] gives a packet its class. The packet then takes a place in the buffers, which order
//! places by the rules of Fractional Service Buffers, and the shaper says when the first place may
//! be used. Under `flows: fair` the fair queues choose which packet of that place's class leaves;
//! under `wfq` and `las` a bufferless stage instead chooses the buffer that a packet enters.
//! [`Scheduler`] joins them all. It hands out slot numbers, and its caller keeps the packets.
//!
//! All of it must pass the BPF verifier, so nothing allocates, panics or uses floats, every index
//! is masked to its array, and time and randomness come from the caller.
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
mod fair;
mod hash;
mod host;
pub mod layout;
mod offer;
pub mod overhead;
mod packets;
mod policer;
mod queues;
mod scheduler;
pub mod settings;
mod shaper;
mod units;
mod verifier;

pub use fair::census;
pub use host::Host;
pub use offer::Offer;
pub use packets::SlotId;
pub use queues::Arrival;
pub use scheduler::{Departure, FlowTables, Scheduler};
pub use settings::Settings;
pub use units::{Bytes, Class, MAX_CLASSES, MAX_THRESHOLD, Nanos, Pace, PerClass, Rate, SLOTS};
#[cfg(target_arch = "bpf")]
pub use verifier::hide;
