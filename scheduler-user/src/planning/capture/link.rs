//! Turns a stored packet into the frame that the qdisc would have seen.

use super::{Heading, Packet, Stored};
use anyhow::{Result, bail};
use pcap_parser::Linktype;
use scheduler_common::Bytes;
use scheduler_common::classify::{Frame, LinkLayer};

/// What older systems wrote for raw IP.
const OLD_RAW: Linktype = Linktype(12);
const OUTGOING: u8 = 4;
const ETHERNET_ADDRESSES: [u8; 12] = [0; 12];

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

    fn restore<'a>(&self, mut packet: Packet<'a>, scratch: &'a mut Vec<u8>) -> Packet<'a> {
        packet.interface = self.interface.unwrap_or(packet.interface);
        packet.heading =
            Some(if self.packet_type == OUTGOING { Heading::Out } else { Heading::In });
        packet.bytes = &packet.bytes[self.length..];
        packet.size.0 -= self.length as u32;
        if matches!(self.hardware, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK) {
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

pub fn unwrap<'a>(stored: &Stored<'a>, scratch: &'a mut Vec<u8>) -> Result<Packet<'a>> {
    let bytes = &stored.bytes[..stored.bytes.len().min(stored.length as usize)];
    let packet = Packet {
        time: stored.interface.nanos(stored.ticks),
        link_layer: LinkLayer::RawIp,
        bytes,
        size: Bytes(stored.length),
        interface: stored.interface_number,
        heading: stored.heading,
    };
    let cooked = match stored.interface.link_type {
        Linktype::ETHERNET => return Ok(Packet { link_layer: LinkLayer::Ethernet, ..packet }),
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 | OLD_RAW => return Ok(packet),
        Linktype::LINUX_SLL => Cooked::version_1(bytes),
        Linktype::LINUX_SLL2 => Cooked::version_2(bytes),
        Linktype(other) => bail!(
            "its link type {other} is not Ethernet, Linux cooked or raw IP; \
             capture on the interface that fsb is to schedule"
        ),
    };
    Ok(match cooked {
        Some(cooked) => cooked.restore(packet, scratch),
        None => Packet { bytes: &[], ..packet },
    })
}
