//! Who a flow belongs to, kept for people to read.

use super::tuple::{NO_PORT, NO_PROTOCOL, Tuple};
use bytemuck::Zeroable;
use core::net::{IpAddr, Ipv6Addr};

/// An IPv6 address, or an IPv4 one mapped into one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Zeroable)]
#[repr(transparent)]
pub struct Address([u32; 4]);

impl Address {
    /// `None` where the packet had none.
    pub fn ip(self) -> Option<IpAddr> {
        let bits = self.0.iter().fold(0, |bits, &word| bits << 32 | u128::from(word));
        Some(Ipv6Addr::from_bits(bits).to_canonical()).filter(|ip| !ip.is_unspecified())
    }
}

/// A flow's addresses, protocol and ports, as they are on the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Zeroable)]
#[repr(C)]
pub struct Endpoints {
    pub source: Address,
    pub destination: Address,
    ports: [u16; 2],
    protocol: u16,
    has_ports: u16,
}

impl Endpoints {
    pub fn protocol(&self) -> Option<u8> {
        (u32::from(self.protocol) != NO_PROTOCOL).then_some(self.protocol as u8)
    }

    /// The source's and the destination's.
    pub fn ports(&self) -> Option<[u16; 2]> {
        (self.has_ports != 0).then_some(self.ports)
    }
}

impl Tuple {
    /// One of this packet's addresses, or another of its IP version.
    #[inline(always)]
    pub fn address(&self, words: &[u32; 4]) -> Address {
        Address(if self.ipv6 { *words } else { [0, 0, 0xffff, words[0]] })
    }

    #[inline(always)]
    pub fn endpoints(&self) -> Endpoints {
        Endpoints {
            source: self.address(&self.source),
            destination: self.address(&self.destination),
            ports: [self.source_port as u16, self.destination_port as u16],
            protocol: self.protocol as u16,
            has_ports: (self.source_port != NO_PORT).into(),
        }
    }
}
