//! Turns a stored packet into the frame that the qdisc would have seen.

use super::records::Stored;
use super::{Found, Heading, LinkType, Packet};
use scheduler_common::Bytes;
use scheduler_common::classify::{Frame, LinkLayer};
use scheduler_common::wire::{ether_type, ppp_protocol};

const COOKED_OUTGOING: u8 = 4;
const ETHERNET_ADDRESSES: [u8; 12] = [0; 12];
const IP_ETHER_TYPES: [u16; 2] = [ether_type::IPV4, ether_type::IPV6];
const IP_OVER_PPP: [u16; 2] = [ppp_protocol::IPV4, ppp_protocol::IPV6];
const NFLOG_PAYLOAD: u16 = 9;

pub fn unwrap<'a>(stored: &Stored<'a>, scratch: &'a mut Vec<u8>) -> Found<'a> {
    let length = stored.length.saturating_sub(stored.interface.checksum_bytes);
    let bytes = &stored.bytes[..stored.bytes.len().min(length as usize)];
    let packet = Packet {
        time: stored.interface.nanos(stored.ticks),
        link_layer: LinkLayer::RawIp,
        bytes,
        size: Bytes(length),
        interface: stored.interface_number,
        loopback: false,
        heading: stored.heading,
    };
    let unwrapped = match stored.interface.link_type {
        LinkType::ETHERNET => Some(Packet { link_layer: LinkLayer::Ethernet, ..packet }),
        LinkType::RAW | LinkType::IPV4 | LinkType::IPV6 => Some(packet),
        LinkType::OLD_RAW | LinkType::OPENBSD_RAW => Some(packet),
        LinkType::LINUX_SLL => Cooked::version_1(bytes).map(|it| it.restore(packet, scratch)),
        LinkType::LINUX_SLL2 => Cooked::version_2(bytes).map(|it| it.restore(packet, scratch)),
        LinkType::NULL | LinkType::LOOP => Some(Packet { loopback: true, ..packet.without(4) }),
        LinkType::ENC => Some(packet.without(12)),
        LinkType::IPNET => Some(packet.without(24)),
        LinkType::PFLOG => {
            bytes.first().map(|&length| packet.without(usize::from(length).next_multiple_of(4)))
        }
        LinkType::PPP | LinkType::PPP_HDLC | LinkType::CISCO_HDLC => Some(serial(packet)),
        LinkType::PPP_ETHER => Some(serial(packet.without(6))),
        // The direction stands in the place of PPP's address.
        LinkType::PPP_PPPD => Some(serial(directed(packet).without(2))),
        LinkType::PPP_WITH_DIRECTION => Some(serial(directed(packet).without(1))),
        LinkType::NFLOG => logged(packet),
        link_type => return Found::Foreign { interface: packet.interface, link_type },
    };
    Found::Packet(unwrapped.unwrap_or(Packet { bytes: &[], ..packet }))
}

impl Packet<'_> {
    fn without(self, header: usize) -> Self {
        let size = Bytes(self.size.0.saturating_sub(header as u32));
        Self { bytes: self.bytes.get(header..).unwrap_or_default(), size, ..self }
    }
}

/// Notes the direction, for link types whose first byte is zero in a received packet.
fn directed(packet: Packet) -> Packet {
    let heading =
        packet.bytes.first().map(|&way| if way == 0 { Heading::In } else { Heading::Out });
    Packet { heading, ..packet }
}

/// PPP, whose address, control and first protocol byte may each be left out, or Cisco's HDLC.
fn serial(packet: Packet) -> Packet {
    let (protocols, packet) = match packet.bytes {
        [0x0f | 0x8f, 0, ..] => (IP_ETHER_TYPES, packet.without(2)),
        [0xff, 0x03, ..] => (IP_OVER_PPP, packet.without(2)),
        _ => (IP_OVER_PPP, packet),
    };
    let (protocol, payload) = match *packet.bytes {
        [short, ..] if short % 2 == 1 => (short.into(), packet.without(1)),
        [high, low, ..] => (u16::from_be_bytes([high, low]), packet.without(2)),
        _ => return Packet { bytes: &[], ..packet },
    };
    // Left on, the protocol's number keeps other payloads from being read as IP.
    if protocols.contains(&protocol) { payload } else { packet }
}

/// Netfilter's log: a header, then attributes in the writer's byte order, one of them the packet.
fn logged(packet: Packet) -> Option<Packet> {
    let mut rest = packet.without(4);
    loop {
        let &[a, b, c, d] = rest.bytes.first_chunk()?;
        // No attribute's type has a high byte, which tells the order.
        let word = if d == 0 { u16::from_le_bytes } else { u16::from_be_bytes };
        let length = usize::from(word([a, b])).max(4);
        if word([c, d]) != NFLOG_PAYLOAD {
            rest = rest.without(length.next_multiple_of(4));
            continue;
        }
        let bytes = &rest.bytes[4..length.min(rest.bytes.len())];
        let payload = Packet { bytes, size: Bytes(length as u32 - 4), ..packet };
        // The log may hold only the packet's start, so its length comes from its own header.
        let stated = payload.headers().map(|headers| match headers.ipv6 {
            true => u32::from(bytes.be16(4)) + 40,
            false => u32::from(bytes.be16(2)),
        });
        return Some(Packet { size: payload.size.max(Bytes(stated.unwrap_or(0))), ..payload });
    }
}

/// The header that Linux puts in place of the link's own when it captures on `any` device.
struct Cooked {
    length: usize,
    protocol: u16,
    hardware: u16,
    packet_type: u8,
    interface: Option<u32>,
}

impl Cooked {
    fn version_1(bytes: &[u8]) -> Option<Self> {
        (bytes.len() >= 16).then(|| Self {
            length: 16,
            protocol: bytes.be16(14),
            hardware: bytes.be16(2),
            packet_type: bytes[1],
            interface: None,
        })
    }

    fn version_2(bytes: &[u8]) -> Option<Self> {
        (bytes.len() >= 20).then(|| Self {
            length: 20,
            protocol: bytes.be16(0),
            hardware: bytes.be16(8),
            packet_type: bytes[10],
            interface: Some(bytes.be32(4)),
        })
    }

    fn restore<'a>(&self, packet: Packet<'a>, scratch: &'a mut Vec<u8>) -> Packet<'a> {
        let mut packet = packet.without(self.length);
        packet.interface = self.interface.unwrap_or(packet.interface);
        packet.loopback = self.hardware == libc::ARPHRD_LOOPBACK;
        packet.heading =
            Some(if self.packet_type == COOKED_OUTGOING { Heading::Out } else { Heading::In });
        if packet.loopback || self.hardware == libc::ARPHRD_ETHER {
            scratch.clear();
            scratch.extend(ETHERNET_ADDRESSES);
            scratch.extend(self.protocol.to_be_bytes());
            packet.size.0 += scratch.len() as u32;
            scratch.extend(packet.bytes);
            (packet.link_layer, packet.bytes) = (LinkLayer::Ethernet, scratch);
        }
        packet
    }
}
