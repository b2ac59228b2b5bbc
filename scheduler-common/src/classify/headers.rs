//! What the classifier finds in a frame, for tools that read captures.

use super::network::{Kind, Network};
use super::{Endpoints, LinkLayer, Tuple};
use bytemuck::Zeroable;

/// Where an IP packet's headers start in its frame, and whose packet it is.
#[derive(Clone, Copy, Debug)]
pub struct Headers {
    /// The end of Ethernet's header and tags. A device's MTU counts from here.
    pub link_payload: u32,
    pub network: u32,
    pub transport: u32,
    pub ipv6: bool,
    pub endpoints: Endpoints,
}

impl Headers {
    /// `None` unless the frame holds the fixed part of an IP header.
    pub fn find(frame: &[u8], link_layer: LinkLayer) -> Option<Self> {
        let (network, mut tuple) = (Network::find(frame, link_layer), Tuple::zeroed());
        tuple.read(frame, &network);
        matches!(network.kind, Kind::Ipv4 | Kind::Ipv6).then(|| Self {
            link_payload: network.link_header.0,
            network: network.offset,
            transport: tuple.offset,
            ipv6: tuple.ipv6,
            endpoints: tuple.endpoints(),
        })
    }
}
