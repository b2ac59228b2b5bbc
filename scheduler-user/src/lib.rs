//! The `fsb` program. Its interface is its command line; see the manual under docs/.

mod cli;
mod config;
mod human;
mod schedule;

pub use cli::run;
