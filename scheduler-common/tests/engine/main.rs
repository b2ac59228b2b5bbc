//! The engine's rules, tested with no kernel.

mod classifier;
mod flows;
mod layout;
mod model;
mod paper;
mod random_traces;
mod rig;
mod shaper;
mod worst_cases;
