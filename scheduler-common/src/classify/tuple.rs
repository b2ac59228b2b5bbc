//! Addresses, protocol and ports: what rules match and what makes a flow.

use super::frame::Frame;
use super::network::{IPV6_HEADER, Kind, Network};

/// Stands for a protocol that the packet does not have, or does not show.
pub const NO_PROTOCOL: u32 = 256;
/// Likewise for a port.
pub const NO_PORT: u32 = 1 << 16;

const HOP_BY_HOP: u32 = 0;
const TCP: u32 = 6;
const UDP: u32 = 17;
const DCCP: u32 = 33;
const ROUTING: u32 = 43;
const FRAGMENT: u32 = 44;
const AUTHENTICATION: u32 = 51;
const DESTINATION_OPTIONS: u32 = 60;
const SCTP: u32 = 132;
const UDP_LITE: u32 = 136;

/// A packet that follows RFC 8200's order has no more.
const MAX_EXTENSION_HEADERS: usize = 6;

/// Whether packets of this IP protocol start with two ports.
#[inline(always)]
pub fn has_ports(protocol: u32) -> bool {
    matches!(protocol, TCP | UDP | DCCP | SCTP | UDP_LITE)
}

#[derive(Clone, Copy)]
pub(super) struct Tuple {
    /// An IPv4 address is the first word, and the rest are zero.
    pub source: [u32; 4],
    pub destination: [u32; 4],
    pub protocol: u32,
    pub source_port: u32,
    pub destination_port: u32,
    fragment: bool,
    /// Whether the frame ended, or the extension headers ran on, before all was read.
    pub cut_short: bool,
}

impl Tuple {
    #[inline(always)]
    pub fn read(frame: &(impl Frame + ?Sized), network: &Network) -> Self {
        let mut tuple = Self {
            source: [0; 4],
            destination: [0; 4],
            protocol: NO_PROTOCOL,
            source_port: NO_PORT,
            destination_port: NO_PORT,
            fragment: false,
            cut_short: false,
        };
        let transport = match network.kind {
            Kind::Ipv4 => tuple.read_ipv4(frame, network),
            Kind::Ipv6 => tuple.read_ipv6(frame, network.offset),
            _ => None,
        };
        if let Some(offset) = transport.filter(|_| has_ports(tuple.protocol)) {
            if frame.readable() >= offset + 4 {
                let ports = frame.be32(offset);
                (tuple.source_port, tuple.destination_port) = (ports >> 16, ports & 0xffff);
            } else {
                tuple.cut_short = true;
            }
        }
        tuple
    }

    /// Returns where the transport header starts, if this packet holds it.
    #[inline(always)]
    fn read_ipv4(&mut self, frame: &(impl Frame + ?Sized), network: &Network) -> Option<u32> {
        let offset = network.offset;
        // Flags and fragment offset, time to live, protocol.
        let middle = frame.be32(offset + 6);
        self.protocol = middle & 0xff;
        self.fragment = middle & 0x3fff_0000 != 0;
        self.source[0] = frame.be32(offset + 12);
        self.destination[0] = frame.be32(offset + 16);
        (middle & 0x1fff_0000 == 0).then_some(offset + 4 * u32::from(network.start >> 8 & 0xf))
    }

    #[inline(always)]
    fn read_ipv6(&mut self, frame: &(impl Frame + ?Sized), start: u32) -> Option<u32> {
        for word in 0..4 {
            self.source[word] = frame.be32(start + 8 + 4 * word as u32);
            self.destination[word] = frame.be32(start + 24 + 4 * word as u32);
        }
        let mut next = u32::from(frame.be16(start + 6) >> 8);
        let mut offset = start + IPV6_HEADER;
        for _ in 0..=MAX_EXTENSION_HEADERS {
            if !is_extension(next) {
                self.protocol = next;
                return Some(offset);
            }
            if frame.readable() < offset + 8 {
                break;
            }
            let header = frame.be32(offset);
            let (this, length) = (next, header >> 16 & 0xff);
            next = header >> 24;
            offset += match this {
                FRAGMENT => 8,
                AUTHENTICATION => 4 * (length + 2),
                _ => 8 * (length + 1),
            };
            if this == FRAGMENT {
                self.fragment = true;
                if header & 0xfff8 != 0 {
                    self.protocol = if is_extension(next) { NO_PROTOCOL } else { next };
                    return None;
                }
            }
        }
        self.cut_short = true;
        None
    }

    /// Only the first fragment of a datagram shows its ports, so fragments go by addresses alone.
    #[inline(always)]
    pub fn hash(&self, kind: Kind, seed: u64) -> u64 {
        let mix = |state: u64, high: u32, low: u32| {
            let product = (state ^ (u64::from(high) << 32 | u64::from(low)))
                .wrapping_mul(0x9e37_79b9_7f4a_7c15);
            product ^ product >> 32
        };
        let mut state = mix(seed, self.source[0], self.destination[0]);
        if kind == Kind::Ipv6 {
            for word in 1..4 {
                state = mix(state, self.source[word], self.destination[word]);
            }
        }
        if !self.fragment {
            state = mix(state, self.protocol << 17 | self.source_port, self.destination_port);
        }
        mix(state, 0, 0)
    }
}

#[inline(always)]
fn is_extension(header: u32) -> bool {
    matches!(header, HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS)
}
