//! Captures taken with offloads on hold super-packets, which reach the wire in pieces.

use super::Packet;
use scheduler_common::Bytes;
use scheduler_common::classify::LinkLayer;

const TCP: u8 = 6;
const UDP: u8 = 17;
/// With the timestamp option, for when the capture stops short of the real length.
const USUAL_TCP_HEADER: u32 = 32;

/// The pieces of a super-packet. A capture does not record their size, so they fill the MTU.
#[derive(Clone, Copy, Debug)]
pub struct Segments {
    /// What each piece repeats.
    headers: u32,
    payload: u32,
    payload_each: u32,
}

impl Segments {
    /// `None` for a packet that fits `mtu`, or that is neither TCP nor UDP.
    pub fn of(packet: &Packet, mtu: u32) -> Option<Self> {
        let link_header = link_header(packet)?;
        if packet.size.0 <= link_header + mtu {
            return None;
        }
        let inner_headers = inner_headers(packet.bytes.get(link_header as usize..)?)?;
        let headers = link_header + inner_headers;
        let payload_each = mtu.checked_sub(inner_headers).filter(|&room| room > 0)?;
        Some(Self { headers, payload: packet.size.0 - headers, payload_each })
    }

    pub fn count(self) -> u32 {
        self.payload.div_ceil(self.payload_each)
    }

    pub fn sizes(self) -> impl Iterator<Item = Bytes> {
        let left = move |index| self.payload - index * self.payload_each;
        (0..self.count()).map(move |index| Bytes(self.headers + left(index).min(self.payload_each)))
    }
}

/// The length of what comes before the IP header, if there is one.
fn link_header(packet: &Packet) -> Option<u32> {
    if packet.link_layer == LinkLayer::RawIp {
        return Some(0);
    }
    for length in [14, 18, 22] {
        match packet.bytes.get(length - 2..length)? {
            [0x08, 0x00] | [0x86, 0xdd] => return Some(length as u32),
            [0x81, 0x00] | [0x88, 0xa8] => {}
            _ => break,
        }
    }
    None
}

/// The length of the IP and transport headers together.
fn inner_headers(ip: &[u8]) -> Option<u32> {
    let (length, protocol) = match ip.first()? >> 4 {
        4 => (4 * u32::from(ip[0] & 0xf), *ip.get(9)?),
        6 => (40, *ip.get(6)?),
        _ => return None,
    };
    let tcp_header = ip.get(length as usize + 12).map(|byte| 4 * u32::from(byte >> 4));
    match protocol {
        TCP => Some(length + tcp_header.unwrap_or(USUAL_TCP_HEADER)),
        UDP => Some(length + 8),
        _ => None,
    }
}
