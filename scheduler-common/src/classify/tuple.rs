//! Addresses, protocol and ports: what rules match and what makes a flow.

use super::frame::{Frame, LinkLayer};
use super::network::{Kind, Network};
use crate::hash::mix;
use crate::settings::HostSide;
use crate::verifier::checkpoint;
use crate::wire::{IPV6_HEADER, ip_protocol};
use bytemuck::Zeroable;

/// Stands for a protocol that the packet does not have, or does not show.
pub const NO_PROTOCOL: u32 = 256;
/// Stands for the port of a packet that has none.
pub const NO_PORT: u32 = 1 << 16;

// A tuple's protocol is wider than a byte, to make room for `NO_PROTOCOL`.
const HOP_BY_HOP: u32 = ip_protocol::HOP_BY_HOP as u32;
pub(super) const TCP: u32 = ip_protocol::TCP as u32;
pub(super) const UDP: u32 = ip_protocol::UDP as u32;
const DCCP: u32 = ip_protocol::DCCP as u32;
const ROUTING: u32 = ip_protocol::ROUTING as u32;
const FRAGMENT: u32 = ip_protocol::FRAGMENT as u32;
const AUTHENTICATION: u32 = ip_protocol::AUTHENTICATION as u32;
const DESTINATION_OPTIONS: u32 = ip_protocol::DESTINATION_OPTIONS as u32;
const SCTP: u32 = ip_protocol::SCTP as u32;
const UDP_LITE: u32 = ip_protocol::UDP_LITE as u32;

/// A packet that follows RFC 8200's order has no more.
const MAX_EXTENSION_HEADERS: usize = 6;

/// Whether packets of this IP protocol start with two ports.
#[inline(always)]
pub fn has_ports(protocol: u32) -> bool {
    matches!(protocol, TCP | UDP | DCCP | SCTP | UDP_LITE)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct Tuple {
    /// An IPv4 address is the first word alone.
    pub source: [u32; 4],
    pub destination: [u32; 4],
    pub protocol: u32,
    pub source_port: u32,
    pub destination_port: u32,
    /// Where the header that `protocol` names starts.
    pub(super) offset: u32,
    part: Part,
    pub ipv6: bool,
}

/// Which part of its datagram a packet is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
enum Part {
    Whole = 0,
    First,
    /// It holds no headers beyond the one that says so.
    Later,
}

impl Tuple {
    /// Reads the tuple alone, for a caller that wants no more of a packet. Returns whether it could
    /// be read. It passes one extension header at most, since on the stack each further one
    /// multiplies the verifier's work.
    #[inline(always)]
    pub fn read_frame(&mut self, frame: &(impl Frame + ?Sized), link_layer: LinkLayer) -> bool {
        self.read_past(1, frame, &Network::find(frame, link_layer))
    }

    /// The source, unless `side` is the destination.
    #[inline(always)]
    pub(crate) fn on(&self, side: HostSide) -> &[u32; 4] {
        if side == HostSide::Destination { &self.destination } else { &self.source }
    }

    /// The other address.
    #[inline(always)]
    pub(crate) fn opposite(&self, side: HostSide) -> &[u32; 4] {
        if side == HostSide::Destination { &self.source } else { &self.destination }
    }

    #[inline(always)]
    pub(super) fn is_fragment(&self) -> bool {
        self.part != Part::Whole
    }

    /// The tuple of the packets that answer this one.
    pub fn reversed(&self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            source_port: self.destination_port,
            destination_port: self.source_port,
            ..*self
        }
    }

    /// Returns false if the frame ended, or the extension headers ran on, before all was read.
    #[inline(always)]
    pub(super) fn read(&mut self, frame: &(impl Frame + ?Sized), network: &Network) -> bool {
        self.read_past(MAX_EXTENSION_HEADERS, frame, network)
    }

    #[inline(always)]
    pub(super) fn read_past(
        &mut self,
        extensions: usize,
        frame: &(impl Frame + ?Sized),
        network: &Network,
    ) -> bool {
        (self.source_port, self.destination_port, self.part) = (NO_PORT, NO_PORT, Part::Whole);
        self.ipv6 = network.kind == Kind::Ipv6;
        match network.kind {
            Kind::Ipv4 => self.read_ipv4(frame, network),
            Kind::Ipv6 => {
                self.read_ipv6(frame, network.offset);
                if is_extension(self.protocol) && !self.pass_extensions(extensions, frame) {
                    self.protocol = NO_PROTOCOL;
                    return self.part == Part::Later;
                }
            }
            _ => (self.source[0], self.destination[0], self.protocol) = (0, 0, NO_PROTOCOL),
        }
        let this = checkpoint(self);
        if this.part == Part::Later || !has_ports(this.protocol) {
            return true;
        }
        let readable = frame.readable() >= this.offset + 4;
        if readable {
            let ports = frame.be32(this.offset);
            (this.source_port, this.destination_port) = (ports >> 16, ports & 0xffff);
        }
        readable
    }

    #[inline(always)]
    fn read_ipv4(&mut self, frame: &(impl Frame + ?Sized), network: &Network) {
        let start = network.offset;
        // Flags and fragment offset, time to live, protocol.
        let middle = frame.be32(start + 6);
        self.protocol = middle & 0xff;
        if middle & 0x3fff_0000 != 0 {
            self.part = if middle & 0x1fff_0000 == 0 { Part::First } else { Part::Later };
        }
        [self.source[0], self.destination[0]] = halves(frame.be64(start + 12));
        self.offset = start + 4 * u32::from(network.start >> 8 & 0xf);
    }

    #[inline(always)]
    fn read_ipv6(&mut self, frame: &(impl Frame + ?Sized), start: u32) {
        [self.source[0], self.source[1]] = halves(frame.be64(start + 8));
        [self.source[2], self.source[3]] = halves(frame.be64(start + 16));
        [self.destination[0], self.destination[1]] = halves(frame.be64(start + 24));
        [self.destination[2], self.destination[3]] = halves(frame.be64(start + 32));
        (self.protocol, self.offset) = (u32::from(frame.be16(start + 6) >> 8), start + IPV6_HEADER);
    }

    /// Returns whether it got past them all, which is at most `extensions`.
    #[inline(always)]
    fn pass_extensions(&mut self, extensions: usize, frame: &(impl Frame + ?Sized)) -> bool {
        for _ in 0..extensions {
            let this = checkpoint(self);
            if !is_extension(this.protocol)
                || this.part == Part::Later
                || frame.readable() < this.offset + 8
            {
                break;
            }
            let header = frame.be32(this.offset);
            let length = header >> 16 & 0xff;
            this.offset += match this.protocol {
                FRAGMENT => {
                    this.part = if header & 0xfff8 == 0 { Part::First } else { Part::Later };
                    8
                }
                AUTHENTICATION => 4 * (length + 2),
                _ => 8 * (length + 1),
            };
            this.protocol = header >> 24;
        }
        !is_extension(checkpoint(self).protocol)
    }

    /// Only the first fragment of a datagram shows its ports, so fragments go by addresses alone.
    #[inline(always)]
    pub fn hash(&self, seed: u64) -> u64 {
        let mut state = mix(seed, self.source[0], self.destination[0]);
        if self.ipv6 {
            for word in 1..4 {
                state = mix(state, self.source[word], self.destination[word]);
            }
        }
        if self.part == Part::Whole {
            state = mix(state, self.protocol << 17 | self.source_port, self.destination_port);
        }
        mix(state, 0, 0)
    }

    /// Hashes one of this packet's addresses, or another of its IP version.
    #[inline(always)]
    pub(super) fn hash_address(&self, address: &[u32; 4], seed: u64) -> u32 {
        let mut state = mix(seed, 0, address[0]);
        if self.ipv6 {
            state = mix(mix(state, 0, address[1]), address[2], address[3]);
        }
        mix(state, 0, 0) as u32
    }
}

#[inline(always)]
fn is_extension(header: u32) -> bool {
    matches!(header, HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS)
}

#[inline(always)]
fn halves(both: u64) -> [u32; 2] {
    [(both >> 32) as u32, both as u32]
}
