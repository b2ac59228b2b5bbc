//! A small laboratory: hosts in network namespaces, traffic between them, and the real `fsb`.
//!
//! It panics when it cannot do what it is asked, as a test should. It needs root, and the variables
//! `FSB` (the binary) and `FSB_BACKEND` (`qdisc` or `relay`), which `cargo xtask` sets.

pub mod cni;
pub mod daemon;
pub mod differential;
pub mod frames;
mod fsb;
mod home;
mod host;
pub mod http;
pub mod idle;
pub mod kernel;
mod network;
pub mod onlooker;
pub mod radio;
pub mod release;
pub mod steps;
pub mod system;
pub mod traffic;
pub mod wire;

pub use fsb::{ClassStatus, Status, backend, binary, config_file, is_relay};
pub use home::Home;
pub use host::{Host, Outcome};
pub use lab_scenes::quantile;
pub use network::{Pair, Router, Tunnel};

use std::time::{Duration, Instant};

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Waits until `condition` holds, and panics if that takes longer than `limit`.
#[track_caller]
pub fn wait_for(what: &str, limit: Duration, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + limit;
    while !condition() {
        assert!(Instant::now() < deadline, "waited {limit:?} in vain until {what}");
        std::thread::sleep(millis(50));
    }
}
