//! The engine's rules, tested with no kernel.

mod acks;
mod audit;
mod bufferless;
mod classifier;
mod fair;
mod layout;
mod model;
mod paper;
mod random_traces;
mod rig;
mod shaper;
mod timers;
mod traffic;
