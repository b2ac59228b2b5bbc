//! The two changes that fsb makes to packets: a congestion mark (RFC 3168), and a wash.

use super::frame::{Frame, LinkLayer};
use super::network::{Kind, Network};

const IPV4_CHECKSUM: u32 = 10;

/// A change to the first two bytes of a packet's IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rewrite {
    pub offset: u32,
    pub before: u16,
    pub after: u16,
    /// The offset of the checksum that covers them. IPv6 has none.
    pub checksum: Option<u32>,
}

impl Rewrite {
    /// `None` if the packet is not ECN-capable.
    #[inline(always)]
    pub fn congestion_mark(frame: &(impl Frame + ?Sized), link_layer: LinkLayer) -> Option<Self> {
        let network = Network::find(frame, link_layer);
        network.ecn().is_capable().then(|| Self::to(&network, network.start | network.ecn_bits()))
    }

    /// What clears the packet's DSCP, and that DSCP. `None` if there is nothing to clear.
    #[inline(always)]
    pub fn wash(frame: &(impl Frame + ?Sized), link_layer: LinkLayer) -> Option<(Self, u8)> {
        let network = Network::find(frame, link_layer);
        let dscp = network.dscp().filter(|&dscp| dscp != 0 && !network.guessed)?;
        Some((Self::to(&network, network.start ^ network.dscp_field(dscp)), dscp))
    }

    #[inline(always)]
    fn to(network: &Network, after: u16) -> Self {
        let checksum = (network.kind == Kind::Ipv4).then_some(network.offset + IPV4_CHECKSUM);
        Self { offset: network.offset, before: network.start, after, checksum }
    }

    /// Changes the frame that this was found in, updating its checksum as RFC 1624 says.
    pub fn apply(self, frame: &mut [u8]) {
        if let Some(at) = self.checksum {
            let sum = u32::from(!frame.be16(at)) + u32::from(!self.before) + u32::from(self.after);
            let folded = (sum & 0xffff) + (sum >> 16);
            let checksum = !((folded + (folded >> 16)) as u16);
            frame[at as usize..][..2].copy_from_slice(&checksum.to_be_bytes());
        }
        frame[self.offset as usize..][..2].copy_from_slice(&self.after.to_be_bytes());
    }
}
