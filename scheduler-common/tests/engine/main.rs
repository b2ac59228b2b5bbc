//! The engine's rules, tested with no kernel.

mod acks;
mod any_traffic;
mod audit;
mod bufferless;
mod classifier;
mod fair;
mod fast_path;
mod headers;
mod hooks;
mod layout;
mod model;
mod paper;
mod random_traces;
mod relay;
mod rig;
mod shaper;
mod spared;
mod timers;
mod traffic;
