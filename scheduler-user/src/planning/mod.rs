//! The planning tools: `fsb plan`, `fsb analyze` and `fsb simulate`.
//!
//! They touch no interface. They use `config`, `schedule` and the engine, and nothing but the list
//! of commands uses them.

pub mod capture;
pub mod cli;
mod models;
mod plan;
mod plot_file;
mod plots;
mod progress;
mod replay;
mod simulate;
mod traffic;
mod usage;

pub use usage::Usage;
use usage::usage;
