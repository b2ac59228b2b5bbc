//! The `fsb` program. Its interface is its command line; see the manual under docs/.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64", target_endian = "little")))]
compile_error!(
    "fsb needs 64-bit little-endian Linux, such as x86-64 or arm64: it shares its engine's memory \
     with BPF programs, which are built for 64-bit words in that byte order"
);

mod attachment;
mod autorate;
mod cli;
mod cni;
mod config;
mod daemon;
mod doctor;
#[cfg(any(fuzzing, test))]
pub mod fuzzing;
mod human;
mod import;
mod kernel;
mod planning;
mod relay;
mod schedule;
mod terminal;
mod top;

pub use cli::run;
