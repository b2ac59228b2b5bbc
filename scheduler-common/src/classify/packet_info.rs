//! A packet as the classifier hands it to the scheduler.

use super::{PlainAck, Tuple};
use crate::{Bytes, Class};
use bytemuck::Zeroable;

/// A classified packet. [`crate::classify::classify`] makes one from a real packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct PacketInfo {
    /// A class that the settings have.
    pub class: Class,
    /// ARP, neighbour discovery or the like, without which the link stops working.
    pub control: bool,
    /// Whether its headers could not be read.
    pub unparsed: bool,
    /// Whether its sender takes a congestion mark in place of a drop. Not set with `flows: off`,
    /// nor are the hashes below.
    pub ecn_capable: bool,
    pub size: Bytes,
    /// The bytes that the link is charged for the packet, with its overhead.
    pub charge: Bytes,
    /// The hash of `host`. Both hashes are well mixed in all their bits.
    pub host_hash: u32,
    pub flow_hash: u64,
    /// The address of the host whose share it uses, in the form that `tuple` has.
    pub host: [u32; 4],
    pub tuple: Tuple,
    /// The hash of the address on the far side of the link, if hosts on both sides share.
    pub far_host_hash: u32,
    /// Read only for the ACK filter.
    pub ack: PlainAck,
}

impl PacketInfo {
    /// An ordinary packet on a link with no overhead.
    #[inline(always)]
    pub fn plain(class: Class, size: Bytes) -> Self {
        Self { class, size, charge: size, ..Self::zeroed() }
    }
}
