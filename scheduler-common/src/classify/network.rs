//! Finds the network header under the link's wrappings. This is all that DSCP classes need.

use super::Ecn;
use super::frame::{Frame, LinkLayer};
use crate::Bytes;
use crate::wire::ether_type::{
    ARP, IPV4, IPV6, MPLS, MPLS_MULTICAST, OLD_SERVICE_VLAN, PPPOE_DISCOVERY, PPPOE_SESSION,
    SERVICE_VLAN, SLOW_PROTOCOLS, VLAN,
};
use crate::wire::{ETHERNET_HEADER, IPV4_HEADER, IPV6_HEADER, VLAN_TAG, ip_protocol, ppp_protocol};
use bytemuck::Zeroable;

/// ICMPv6 with a hop limit of 255, which no router has forwarded.
const LINK_LOCAL_ICMPV6: u16 = u16::from_be_bytes([ip_protocol::ICMPV6, 255]);
/// The ICMPv6 types of neighbour discovery, from router solicitation to redirect.
const NEIGHBOUR_DISCOVERY: core::ops::RangeInclusive<u16> = 133..=137;

const MAX_TAGS: usize = 2;
const MAX_LABELS: usize = 4;
const BOTTOM_OF_STACK: u16 = 0x0100;

#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(super) enum Kind {
    Ipv4 = 0,
    Ipv6,
    /// The frame is not IP, and the link needs it to keep working.
    LinkControl,
    Unreadable,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Network {
    pub kind: Kind,
    /// Under MPLS nothing says that the payload is IP. That guess will do for a class, but not for
    /// writing to the packet.
    pub guessed: bool,
    /// Where the IP header starts.
    pub offset: u32,
    /// The first two bytes of the IP header, which hold the DSCP and the ECN bits.
    pub start: u16,
    /// Ethernet's header with its tags.
    pub link_header: Bytes,
}

impl Network {
    /// What [`Self::find`] gives for the commonest kind of packet, from a single read.
    #[inline(always)]
    pub fn plain_ipv4(frame: &(impl Frame + ?Sized), link_layer: LinkLayer) -> Option<Self> {
        if link_layer != LinkLayer::Ethernet || frame.readable() < ETHERNET_HEADER + IPV4_HEADER {
            return None;
        }
        let word = frame.be32(ETHERNET_HEADER - 2);
        let network = Self {
            kind: Kind::Ipv4,
            guessed: false,
            offset: ETHERNET_HEADER,
            start: word as u16,
            link_header: Bytes(ETHERNET_HEADER),
        };
        (word >> 8 == u32::from(IPV4) << 8 | 0x45).then_some(network)
    }

    #[inline(always)]
    pub fn find(frame: &(impl Frame + ?Sized), link_layer: LinkLayer) -> Self {
        let mut network = Self {
            kind: Kind::Unreadable,
            guessed: false,
            offset: 0,
            start: 0,
            link_header: Bytes(0),
        };
        let expected = match link_layer {
            LinkLayer::Ethernet => network.unwrap_ethernet(frame),
            LinkLayer::RawIp => network.version(frame),
        };
        network.confirm(frame, expected)
    }

    /// The IP header that a tunnel carries at `offset`.
    #[inline(always)]
    pub fn inner(frame: &(impl Frame + ?Sized), offset: u32, expected: Kind) -> Self {
        Self { kind: Kind::Unreadable, offset, ..Self::zeroed() }.confirm(frame, expected)
    }

    #[inline(always)]
    fn confirm(self, frame: &(impl Frame + ?Sized), expected: Kind) -> Self {
        let mut network = self;
        let (header, first_bytes) = match expected {
            Kind::Ipv4 => (IPV4_HEADER, 0x4500..=0x4fff),
            Kind::Ipv6 => (IPV6_HEADER, 0x6000..=0x6fff),
            _ => return Self { kind: expected, ..network },
        };
        if frame.readable() >= network.offset + header {
            network.start = frame.be16(network.offset);
            if first_bytes.contains(&network.start) {
                network.kind = expected;
            }
        }
        network
    }

    #[inline(always)]
    fn unwrap_ethernet(&mut self, frame: &(impl Frame + ?Sized)) -> Kind {
        self.offset = ETHERNET_HEADER;
        for _ in 0..=MAX_TAGS {
            if frame.readable() < self.offset {
                break;
            }
            self.link_header = Bytes(self.offset);
            match frame.be16(self.offset - 2) {
                IPV4 => return Kind::Ipv4,
                IPV6 => return Kind::Ipv6,
                VLAN | SERVICE_VLAN | OLD_SERVICE_VLAN => self.offset += VLAN_TAG,
                MPLS | MPLS_MULTICAST => return self.unwrap_labels(frame),
                ARP | PPPOE_DISCOVERY | SLOW_PROTOCOLS => return Kind::LinkControl,
                PPPOE_SESSION if frame.readable() >= self.offset + 8 => {
                    self.offset += 8;
                    return match frame.be16(self.offset - 2) {
                        ppp_protocol::IPV4 => Kind::Ipv4,
                        ppp_protocol::IPV6 => Kind::Ipv6,
                        ppp_protocol::FIRST_CONTROL.. => Kind::LinkControl,
                        _ => Kind::Unreadable,
                    };
                }
                _ => break,
            }
        }
        Kind::Unreadable
    }

    #[inline(always)]
    fn unwrap_labels(&mut self, frame: &(impl Frame + ?Sized)) -> Kind {
        self.guessed = true;
        for _ in 0..MAX_LABELS {
            self.offset += 4;
            if frame.readable() < self.offset {
                break;
            }
            if frame.be16(self.offset - 2) & BOTTOM_OF_STACK != 0 {
                return self.version(frame);
            }
        }
        Kind::Unreadable
    }

    /// Where only the IP header itself tells its version.
    #[inline(always)]
    fn version(&self, frame: &(impl Frame + ?Sized)) -> Kind {
        if frame.readable() < self.offset + IPV4_HEADER {
            return Kind::Unreadable;
        }
        if frame.be16(self.offset) >> 12 == 6 { Kind::Ipv6 } else { Kind::Ipv4 }
    }

    /// `dscp` in the place that it has in `start`.
    #[inline(always)]
    pub fn dscp_field(&self, dscp: u8) -> u16 {
        u16::from(dscp % 64) << if self.kind == Kind::Ipv6 { 6 } else { 2 }
    }

    #[inline(always)]
    pub fn dscp(&self) -> Option<u8> {
        match self.kind {
            Kind::Ipv4 => Some((self.start >> 2) as u8 % 64),
            Kind::Ipv6 => Some((self.start >> 6) as u8 % 64),
            _ => None,
        }
    }

    /// Where the ECN field is in `start`, if the packet has one.
    #[inline(always)]
    pub fn ecn_bits(&self) -> u16 {
        match self.kind {
            Kind::Ipv4 => 0x03,
            Kind::Ipv6 => 0x30,
            _ => 0,
        }
    }

    #[inline(always)]
    pub fn ecn(&self) -> Ecn {
        let bits = if self.guessed { 0 } else { self.start & self.ecn_bits() };
        Ecn((bits | bits >> 4) as u8 % 4)
    }

    #[inline(always)]
    pub fn has_congestion_mark(&self) -> bool {
        self.start & self.ecn_bits() == self.ecn_bits()
    }

    /// The tag control field of the outer VLAN tag among the frame's bytes.
    #[inline(always)]
    pub fn vlan_tag(&self, frame: &(impl Frame + ?Sized)) -> Option<u16> {
        (self.link_header.0 > ETHERNET_HEADER).then(|| frame.be16(ETHERNET_HEADER))
    }

    /// `None` if the frame ends before that can be told.
    #[inline(always)]
    pub fn is_control(&self, frame: &(impl Frame + ?Sized)) -> Option<bool> {
        if self.kind != Kind::Ipv6 || frame.be16(self.offset + 6) != LINK_LOCAL_ICMPV6 {
            return Some(self.kind == Kind::LinkControl);
        }
        let message = self.offset + IPV6_HEADER;
        (frame.readable() >= message + 2)
            .then(|| NEIGHBOUR_DISCOVERY.contains(&(frame.be16(message) >> 8)))
    }
}
