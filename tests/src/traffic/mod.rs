//! Flows between hosts, each with its own measurements.

pub mod mix;
mod tcp;
mod udp;

pub use tcp::{Transfer, TransferDelays};
pub use udp::{Datagrams, Received, Stream};

use crate::Host;
use std::net::Ipv4Addr;

/// Bytes in which a piece that is lost, doubled or moved shows.
pub fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}

/// From one host to an address of another.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub from: &'a Host,
    pub to: &'a Host,
    pub address: Ipv4Addr,
}

impl crate::Pair {
    pub fn forward(&self) -> Route<'_> {
        Route { from: &self.a, to: &self.b, address: Self::B }
    }

    pub fn backward(&self) -> Route<'_> {
        Route { from: &self.b, to: &self.a, address: Self::A }
    }
}

impl crate::Router {
    pub fn upstream(&self) -> Route<'_> {
        Route { from: &self.client, to: &self.server, address: Self::SERVER }
    }

    pub fn downstream(&self) -> Route<'_> {
        Route { from: &self.server, to: &self.client, address: Self::CLIENT }
    }
}

impl crate::Tunnel {
    pub fn forward(&self) -> Route<'_> {
        Route { from: &self.a, to: &self.b, address: crate::Pair::B }
    }

    pub fn backward(&self) -> Route<'_> {
        Route { from: &self.b, to: &self.a, address: crate::Pair::A }
    }
}
