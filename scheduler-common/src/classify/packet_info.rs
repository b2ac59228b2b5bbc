//! A packet as the classifier hands it to the scheduler.

use super::{PlainAck, Tuple};
use crate::{Bytes, Class};
use bytemuck::Zeroable;

/// The ECN field of an IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(transparent)]
pub struct Ecn(pub(super) u8);

impl Ecn {
    pub const INCAPABLE: Self = Self(0);
    /// ECT(1), by which a sender asks for L4S.
    pub const SCALABLE: Self = Self(1);
    pub const CLASSIC: Self = Self(2);
    pub const MARKED: Self = Self(3);

    /// Whether its sender takes a congestion mark in place of a drop.
    #[inline(always)]
    pub fn is_capable(self) -> bool {
        self != Self::INCAPABLE
    }

    /// `None` if a mark has hidden that.
    #[inline(always)]
    pub fn is_scalable(self) -> Option<bool> {
        (self != Self::MARKED).then_some(self == Self::SCALABLE)
    }
}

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
    /// Not set with `ecn: off`, nor with `flows: off`, which leaves out the hashes below too.
    pub ecn: Ecn,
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
