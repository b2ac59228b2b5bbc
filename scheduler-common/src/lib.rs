//! The scheduling engine that fsb's qdisc, relay and simulator share.
//!
//! A packet passes two stages. The first holds no packets: [`classify`] and the flow stage give it
//! a class. The second, [`buffers`], queues it, and the shaper says when it may leave.
//! [`Scheduler`] joins them. The engine hands out slot numbers, and its caller keeps the packets.
//!
//! All of it must pass the BPF verifier, so nothing allocates, panics or uses floats, every index
//! is masked to its array, and time and randomness come from the caller.
//!
//! This crate is internal to fsb: its items are public for the sibling crates only.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

pub mod bound;
pub mod buffers;
pub mod classify;
pub mod counters;
mod flows;
mod host;
pub mod layout;
pub mod overhead;
mod policer;
mod scheduler;
pub mod settings;
mod shaper;
mod units;
mod verifier;

pub use buffers::{Arrival, SlotId};
pub use host::Host;
pub use scheduler::{Departure, Offer, Scheduler};
pub use settings::Settings;
pub use units::{Bytes, Class, MAX_CLASSES, MAX_THRESHOLD, Nanos, Pace, PerClass, Rate, SLOTS};
#[cfg(target_arch = "bpf")]
pub use verifier::hide;
