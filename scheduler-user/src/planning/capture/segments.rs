//! Captures taken with offloads on hold GSO packets, which reach the wire in pieces.

use super::Packet;
use scheduler_common::Bytes;
use scheduler_common::classify::{Headers, LinkLayer};
use scheduler_common::wire::UDP_HEADER;
use scheduler_common::wire::ip_protocol::{GRE, IP_IN_IP, IPV6_IN_IP, TCP, UDP};

const VXLAN_PORT: u16 = 4789;
const VXLAN_HEADER: u32 = 8;
/// GRE's flags for a checksum, a key and a sequence number, which take a word each.
const GRE_OPTIONS: u8 = 0xb0;
const GRE_ETHERNET: [u8; 2] = [0x65, 0x58];
/// BIG TCP over IPv6 keeps its length in a hop-by-hop header, which the segments do not carry.
const JUMBO_HEADER: u32 = 8;
const JUMBO_OPTION: u8 = 0xc2;
/// A TCP header with the timestamp option, which is assumed when the capture stops short of the
/// real length.
const USUAL_TCP_HEADER: u32 = 32;

/// The pieces of a GSO packet. A capture does not record their size, so they fill the MTU.
#[derive(Clone, Copy, Debug)]
pub struct Segments {
    /// What each piece repeats.
    headers: u32,
    payload: u32,
    payload_each: u32,
}

impl Segments {
    /// `None` for a packet that fits `mtu`, or that holds neither TCP nor UDP.
    pub fn of(packet: &Packet, mtu: u32) -> Option<Self> {
        if packet.size.0 <= mtu {
            return None;
        }
        let outer = packet.headers()?;
        let largest = outer.link_payload + mtu;
        if packet.size.0 <= largest {
            return None;
        }
        let end = tunnelled_headers_end(packet.bytes, &outer)
            .or_else(|| headers_end(packet.bytes, &outer))?;
        let headers = end - if is_jumbo(packet.bytes, &outer) { JUMBO_HEADER } else { 0 };
        Some(Self {
            headers,
            payload: packet.size.0.checked_sub(end).filter(|&payload| payload > 0)?,
            payload_each: largest.checked_sub(headers).filter(|&room| room > 0)?,
        })
    }

    pub fn count(self) -> u32 {
        self.payload.div_ceil(self.payload_each)
    }

    pub fn sizes(self) -> impl Iterator<Item = Bytes> {
        let left = move |index| self.payload - index * self.payload_each;
        (0..self.count()).map(move |index| Bytes(self.headers + left(index).min(self.payload_each)))
    }
}

/// Where the TCP or UDP header ends.
fn headers_end(frame: &[u8], headers: &Headers) -> Option<u32> {
    let length = match headers.endpoints.protocol()? {
        TCP => frame
            .get(headers.transport as usize + 12)
            .map_or(USUAL_TCP_HEADER, |byte| 4 * u32::from(byte >> 4)),
        UDP => UDP_HEADER,
        _ => return None,
    };
    Some(headers.transport + length)
}

/// Where the headers of the packet inside end, if this is one of the tunnels that Linux segments.
fn tunnelled_headers_end(frame: &[u8], outer: &Headers) -> Option<u32> {
    let (length, link_layer) = match outer.endpoints.protocol()? {
        IP_IN_IP | IPV6_IN_IP => (0, LinkLayer::RawIp),
        UDP if outer.endpoints.ports()?[1] == VXLAN_PORT => {
            (UDP_HEADER + VXLAN_HEADER, LinkLayer::Ethernet)
        }
        GRE => {
            let &[flags, _, ref kind @ ..] =
                frame.get(outer.transport as usize..)?.first_chunk::<4>()?;
            let inside = if *kind == GRE_ETHERNET { LinkLayer::Ethernet } else { LinkLayer::RawIp };
            (4 + 4 * (flags & GRE_OPTIONS).count_ones(), inside)
        }
        _ => return None,
    };
    let start = outer.transport + length;
    let inner = frame.get(start as usize..)?;
    Some(start + headers_end(inner, &Headers::find(inner, link_layer)?)?)
}

fn is_jumbo(frame: &[u8], headers: &Headers) -> bool {
    let ip = &frame[headers.network as usize..];
    // The payload's length is zero, and the next header is the hop-by-hop one.
    headers.ipv6 && ip[4..7] == [0; 3] && ip.get(42) == Some(&JUMBO_OPTION)
}
