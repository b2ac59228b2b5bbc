//! Recognises the ICMP messages with which the daemon measures delay.

use super::frame::{Frame, LinkLayer};
use super::network::{Kind, Network};
use crate::wire::ip_protocol::{ICMP, ICMPV6};
use crate::wire::{IPV4_HEADER, IPV6_HEADER};

const MESSAGE_BYTES: u32 = 8;

/// The identifier of an echo or timestamp request or reply, unless it has options or is a fragment.
#[inline(always)]
pub fn probe_identifier(frame: &(impl Frame + ?Sized), link_layer: LinkLayer) -> Option<u16> {
    let network = Network::find(frame, link_layer);
    let ipv6 = network.kind == Kind::Ipv6;
    let message = network.offset + if ipv6 { IPV6_HEADER } else { IPV4_HEADER };
    if network.dscp().is_none() || frame.readable() < message + MESSAGE_BYTES {
        return None;
    }
    let is_probe = if ipv6 {
        frame.be16(network.offset + 6) >> 8 == ICMPV6.into()
            && matches!(frame.be16(message) >> 8, 128 | 129)
    } else {
        // The flags and the fragment offset, the time to live and the protocol.
        frame.be32(network.offset + 6) & 0x3fff_00ff == u32::from(ICMP)
            && network.start >> 8 == 0x45
            && matches!(frame.be16(message) >> 8, 0 | 8 | 13 | 14)
    };
    is_probe.then(|| frame.be16(message + 4))
}
