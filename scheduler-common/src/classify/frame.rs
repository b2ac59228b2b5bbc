//! A packet as the classifier sees it.

use super::Tuple;
use crate::Bytes;

/// A packet's bytes, wherever they are kept.
pub trait Frame {
    /// How many bytes can be read.
    fn readable(&self) -> u32;
    /// The big-endian value at `offset`, which the caller has checked against [`Self::readable`].
    fn be16(&self, offset: u32) -> u16;
    fn be32(&self, offset: u32) -> u32;

    /// In the kernel each read has a price, whatever its width.
    #[inline(always)]
    fn be64(&self, offset: u32) -> u64 {
        u64::from(self.be32(offset)) << 32 | u64::from(self.be32(offset + 4))
    }
}

impl Frame for [u8] {
    fn readable(&self) -> u32 {
        u32::try_from(self.len()).unwrap_or(u32::MAX)
    }

    fn be16(&self, offset: u32) -> u16 {
        u16::from_be_bytes([0, 1].map(|byte| self[offset as usize + byte]))
    }

    fn be32(&self, offset: u32) -> u32 {
        u32::from(self.be16(offset)) << 16 | u32::from(self.be16(offset + 2))
    }
}

/// What a frame starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkLayer {
    Ethernet,
    /// The IP header, as on tun, PPP and WireGuard devices.
    RawIp,
}

/// What is known of a packet beside its bytes. Only rules need its mark, priority and tag.
pub trait Metadata {
    fn link_layer(&self) -> LinkLayer;
    /// The packet's length. A GSO packet counts all its segments with their headers.
    fn size(&self) -> Bytes;
    fn segments(&self) -> u32;
    fn mark(&self) -> u32;
    fn priority(&self) -> u32;
    /// The tag control field of a VLAN tag that offloading keeps outside the bytes.
    fn vlan_tag(&self) -> Option<u16>;

    /// `host` is the packet's address on our side of the link. If NAT hides another behind it, this
    /// puts that one in its place.
    #[inline(always)]
    fn look_behind_nat(&self, _tuple: &Tuple, _host: &mut [u32; 4]) {}

    /// The mark that conntrack has for the packet's connection, or zero.
    #[inline(always)]
    fn connection_mark(&self, _tuple: &Tuple) -> u32 {
        0
    }

    /// Whether it is going out, and came from another machine as it is.
    #[inline(always)]
    fn is_forwarded(&self) -> bool {
        false
    }

    /// The hash that the kernel has for a packet that this machine made, or zero.
    #[inline(always)]
    fn senders_hash(&self) -> u16 {
        0
    }

    /// The DSCP that the packet had, if it had to be washed before it got here.
    #[inline(always)]
    fn washed_dscp(&self) -> Option<u8> {
        None
    }
}

/// [`Metadata`] as plain values.
#[derive(Clone, Copy, Debug)]
pub struct PacketFacts {
    pub link_layer: LinkLayer,
    pub size: Bytes,
    pub segments: u32,
    pub mark: u32,
    pub priority: u32,
    pub vlan_tag: Option<u16>,
    pub is_forwarded: bool,
    pub senders_hash: u16,
}

impl PacketFacts {
    /// A single packet with no mark, priority or offloaded tag.
    pub const fn new(link_layer: LinkLayer, size: Bytes) -> Self {
        Self {
            link_layer,
            size,
            segments: 1,
            mark: 0,
            priority: 0,
            vlan_tag: None,
            is_forwarded: false,
            senders_hash: 0,
        }
    }
}

impl Metadata for PacketFacts {
    fn link_layer(&self) -> LinkLayer {
        self.link_layer
    }

    fn size(&self) -> Bytes {
        self.size
    }

    fn segments(&self) -> u32 {
        self.segments
    }

    fn mark(&self) -> u32 {
        self.mark
    }

    fn priority(&self) -> u32 {
        self.priority
    }

    fn vlan_tag(&self) -> Option<u16> {
        self.vlan_tag
    }

    fn is_forwarded(&self) -> bool {
        self.is_forwarded
    }

    fn senders_hash(&self) -> u16 {
        self.senders_hash
    }
}
