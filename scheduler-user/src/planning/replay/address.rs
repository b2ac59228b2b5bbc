//! The addresses by which a capture's two directions are told apart.

use crate::planning::capture::Packet;
use ipnet::IpNet;
use scheduler_common::classify::LinkLayer;
use std::net::IpAddr;
use std::str::FromStr;

type Mac = [u8; 6];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Address {
    Mac(Mac),
    Ip(IpAddr),
}

impl Address {
    /// The source and the destination.
    pub fn macs(packet: &Packet) -> Option<[Self; 2]> {
        let (&destination, rest) = packet.bytes.split_first_chunk()?;
        let ends = [*rest.first_chunk()?, destination].map(Self::Mac);
        (packet.link_layer == LinkLayer::Ethernet).then_some(ends)
    }

    /// The source and the destination.
    pub fn ips(packet: &Packet) -> Option<[Self; 2]> {
        let ends = packet.headers()?.endpoints;
        Some([ends.source.ip()?, ends.destination.ip()?].map(Self::Ip))
    }

    pub fn is_unicast(self) -> bool {
        match self {
            Self::Mac(mac) => mac[0] & 1 == 0,
            Self::Ip(IpAddr::V4(ip)) => !ip.is_multicast() && !ip.is_broadcast(),
            Self::Ip(IpAddr::V6(ip)) => !ip.is_multicast(),
        }
    }
}

/// An item of `--capture-local`.
#[derive(Clone, Copy, Debug)]
pub enum Local {
    Mac(Mac),
    Network(IpNet),
}

impl Local {
    pub fn contains(self, address: Address) -> bool {
        match (self, address) {
            (Self::Mac(ours), Address::Mac(mac)) => ours == mac,
            (Self::Network(ours), Address::Ip(ip)) => ours.contains(&ip),
            _ => false,
        }
    }
}

impl FromStr for Local {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        let bytes = text.split([':', '-']).map(|byte| u8::from_str_radix(byte, 16).ok());
        let mac = bytes.collect::<Option<Vec<_>>>().and_then(|bytes| bytes.try_into().ok());
        network.map(Self::Network).or(mac.map(Self::Mac)).ok_or_else(|| {
            format!("`{text}` is no address; write it like 192.0.2.1, 2001:db8::/48 or 02:00:00:00:00:01")
        })
    }
}
