//! Builds the headers of packets.

use std::net::{IpAddr, SocketAddr};

pub const EF: u8 = 46;
pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;

/// The stations are the last bytes of their addresses.
pub fn ethernet(from: u8, to: u8, ether_type: u16) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, to, 2, 0, 0, 0, 0, from][..], &ether_type.to_be_bytes()].concat()
}

/// A TCP segment's IP and TCP headers.
#[derive(Clone, Copy)]
pub struct Tcp {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub dscp: u8,
    pub hop_limit: u8,
    pub acknowledged: u32,
}

impl Tcp {
    pub fn new(from: &str, to: &str) -> Self {
        let (from, to) = (from.parse().unwrap(), to.parse().unwrap());
        Self { from, to, dscp: 0, hop_limit: 64, acknowledged: 1 }
    }

    pub fn over_ipv4() -> Self {
        Self::new("192.0.2.1:5000", "198.51.100.1:443")
    }

    pub fn over_ipv6() -> Self {
        Self::new("[2001:db8::1]:5000", "[2001:db8:1::1]:443")
    }

    /// The reply, after it has passed `hops` routers.
    pub fn reply(self, hops: u8) -> Self {
        Self { from: self.to, to: self.from, hop_limit: 64 - hops, ..self }
    }

    pub fn ether_type(self) -> u16 {
        if self.from.is_ipv4() { IPV4 } else { IPV6 }
    }

    /// For a packet of `length` bytes in all.
    pub fn headers(self, length: u16) -> Vec<u8> {
        let ip = match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let [high, low] = length.to_be_bytes();
                let start =
                    [0x45, self.dscp << 2, high, low, 0, 0, 0x40, 0, self.hop_limit, 6, 0, 0];
                [&start[..], &from.octets(), &to.octets()].concat()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let [high, low] = (length - 40).to_be_bytes();
                let start =
                    [0x60 | self.dscp >> 2, self.dscp << 6, 0, 0, high, low, 6, self.hop_limit];
                [&start[..], &from.octets(), &to.octets()].concat()
            }
            _ => panic!("a packet's addresses are of one version"),
        };
        let ports = [self.from.port().to_be_bytes(), self.to.port().to_be_bytes()].concat();
        let rest = [0x50, 0x10, 0xff, 0xff, 0, 0, 0, 0];
        [&ip[..], &ports, &[0, 0, 0, 1], &self.acknowledged.to_be_bytes(), &rest].concat()
    }
}
