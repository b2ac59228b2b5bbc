//! Finds the flow inside a tunnel, so that all that it carries need not share one queue.

use super::network::{Kind, Network};
use super::tuple::UDP;
use super::{Frame, Tuple};
use crate::verifier::checkpoint;
use crate::wire::ether_type::{IPV4, IPV6};
use crate::wire::{ETHERNET_HEADER, ip_protocol};
use bytemuck::Zeroable;

const IP_IN_IP: u32 = ip_protocol::IP_IN_IP as u32;
const IPV6_IN_IP: u32 = ip_protocol::IPV6_IN_IP as u32;
const GRE: u32 = ip_protocol::GRE as u32;
/// GRE's flags for a checksum and a key, of four bytes each. Any other is for a format that we do not read, or for
/// sequence numbers, whose receiver would drop what was reordered.
const GRE_CHECKSUM: u32 = 0x8000;
const GRE_KEY: u32 = 0x2000;
const GRE_ETHERNET: u16 = 0x6558;
/// IPsec's receivers drop packets that have been passed by as few as 32 others.
const IPSEC_PORT: u32 = 4500;

/// The packet that a plain tunnel carries.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Inner {
    pub tuple: Tuple,
    network: Network,
    pub is_found: bool,
}

impl Inner {
    #[inline(always)]
    pub fn may_be_in(outer: &Tuple) -> bool {
        matches!(outer.protocol, IP_IN_IP | IPV6_IN_IP | GRE) && !outer.is_fragment()
    }

    #[inline(never)]
    pub fn read(&mut self, frame: &(impl Frame + ?Sized), outer: &Tuple) {
        let (offset, expected) = match outer.protocol {
            IP_IN_IP => (outer.offset, Kind::Ipv4),
            IPV6_IN_IP => (outer.offset, Kind::Ipv6),
            _ => unwrap_gre(frame, outer.offset),
        };
        self.network = Network::inner(frame, offset, expected);
        let this = checkpoint(self);
        this.is_found =
            this.network.dscp().is_some() && this.tuple.read_past(1, frame, &this.network);
    }
}

/// Whether the kernel's hash may split what looks like one flow. An encrypted tunnel leaves its inner flow's there.
#[inline(always)]
pub(super) fn may_be_encrypted(outer: &Tuple) -> bool {
    outer.protocol == UDP && outer.source_port != IPSEC_PORT && outer.destination_port != IPSEC_PORT
}

#[inline(always)]
fn unwrap_gre(frame: &(impl Frame + ?Sized), start: u32) -> (u32, Kind) {
    // No IP packet fits in less than the longest headers that are read here.
    if frame.readable() < start + 12 + ETHERNET_HEADER {
        return (0, Kind::Unreadable);
    }
    let header = frame.be32(start);
    let (flags, mut carried) = (header >> 16, header as u16);
    let mut offset = start + 4 + 4 * (flags / GRE_CHECKSUM % 2 + flags / GRE_KEY % 2);
    if carried == GRE_ETHERNET {
        offset += ETHERNET_HEADER;
        carried = frame.be16(offset - 2);
    }
    match carried {
        _ if flags & !(GRE_CHECKSUM | GRE_KEY) != 0 => (0, Kind::Unreadable),
        IPV4 => (offset, Kind::Ipv4),
        IPV6 => (offset, Kind::Ipv6),
        _ => (0, Kind::Unreadable),
    }
}
