//! What travels with a packet through the relay's tap device.

use bytemuck::{Pod, Zeroable};

/// The type that the tap sees in a [`Prefix`]: IEEE 802's first one for local experiments.
pub const PREFIX_TYPE: [u8; 2] = [0x88, 0xb5];

/// What the kernel knows of a packet that its bytes do not say. It follows each packet that the
/// relay writes, for the hook to put back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Labels {
    pub mark: u32,
    pub priority: u32,
}

/// Precedes each packet that the relay reads.
///
/// It passes for a link header, so segmentation copies it to each piece of a super-packet. The tap
/// writes an offloaded VLAN tag in front of `ether_type`, as it would in an Ethernet header.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Prefix {
    /// When the hook saw the packet, on the monotonic clock.
    pub seen_at: u64,
    pub unused: [u8; 4],
    pub ether_type: [u8; 2],
    /// The packet's own type, which a raw-IP device does not write in its frames.
    pub protocol: [u8; 2],
    pub labels: Labels,
}
