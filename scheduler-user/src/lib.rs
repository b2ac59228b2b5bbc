//! The `fsb` program. Its interface is its command line; see the manual under docs/.

mod attachment;
mod cli;
mod config;
mod human;
mod kernel;
mod relay;
mod schedule;

pub use cli::run;
