//! The benchmarks. docs/benchmarks.md gives their method and their results.

pub mod acks;
pub mod autorate;
pub mod cni;
pub mod cost;
pub mod daemon;
pub mod engine;
pub mod latency;
pub mod memory;
mod peers;
pub mod rate;
pub mod relay;
pub mod router;
pub mod rrul;
pub mod scenes;
