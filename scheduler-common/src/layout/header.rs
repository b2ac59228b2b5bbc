//! The start of an attachment's shared memory: whose it is, and how packets reach it.

use super::{Exchange, Passage, Word};
use crate::Nanos;
use crate::classify::LinkLayer;
use bytemuck::{Pod, Zeroable};
use core::fmt;

pub const MAGIC: u32 = u32::from_be_bytes(*b"fsb\0");
/// From 3 on a map has a manifest, so no change to the engine needs another version.
pub const VERSION: u32 = 3;

/// How long a redirect may swallow packets without a sign of life before they go round it.
pub const STALL_LIMIT: Nanos = Nanos::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Direction(u8);

impl Direction {
    pub const EGRESS: Self = Self(0);
    pub const INGRESS: Self = Self(1);

    pub fn name(self) -> &'static str {
        if self == Self::EGRESS { "egress" } else { "ingress" }
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Backend(u8);

impl Backend {
    pub const QDISC: Self = Self(0);
    pub const RELAY: Self = Self(1);

    pub fn name(self) -> &'static str {
        if self == Self::QDISC { "qdisc" } else { "relay" }
    }
}

/// Written once, before anything is attached. Its fields keep their places in every version, so
/// that any binary can tell whose an attachment is and whether it can read the rest.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Identity {
    pub magic: u32,
    pub version: u32,
    /// The kernel's cookie for the network namespace.
    pub namespace: u64,
    /// A hash of the programs that were loaded.
    pub build: u64,
    /// The interface's index.
    pub device: u32,
    pub direction: Direction,
    pub backend: Backend,
    /// Whether the interface's frames have an Ethernet header.
    pub ethernet: u8,
    pub reserved: u8,
}

impl Identity {
    #[inline(always)]
    pub fn is_ingress(&self) -> bool {
        self.direction == Direction::INGRESS
    }

    #[inline(always)]
    pub fn link_layer(&self) -> LinkLayer {
        if self.ethernet == 0 { LinkLayer::RawIp } else { LinkLayer::Ethernet }
    }
}

/// The way that packets take from the interface's hook through our helper devices.
#[derive(Zeroable)]
#[repr(C)]
pub struct RedirectPath {
    /// The index of the device that takes GSO packets apart, or zero.
    pub splitter: Word,
    /// The index of the device that takes all other packets, or zero if they need no redirect.
    pub target: Word,
    /// When the oldest unanswered packet was redirected, or zero. The far end clears it.
    pub unanswered_since: Word,
    /// Packets that went round a broken redirect, unscheduled or unsplit.
    pub bypassed: Word,
    /// How many of them since the redirect last worked.
    pub bypassed_in_a_row: Word,
    /// Packets sent to the relay.
    pub diverted: Word,
    /// Packets that the relay read.
    pub received: Word,
    /// Packets lost on the way to or from a relay, but for those that the present tap dropped.
    pub lost_earlier: Word,
}

/// Where the map has the JSON that describes all that follows the fixed part of its header.
#[derive(Zeroable)]
#[repr(C)]
pub struct ManifestPlace {
    /// In bytes from the start of the map.
    pub start: Word,
    pub bytes: Word,
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Header {
    pub identity: Identity,
    /// An [`Exchange`].
    pub exchange: Word,
    /// Nonzero while the qdisc exists or the relay runs. Hooks pass all packets on otherwise.
    pub live: Word,
    /// Nonzero from just before it touches the interface until it is removed. The kernel frees a
    /// map some time after its last use, and this tells such a leftover from an attachment.
    pub listed: Word,
    /// The id of the program on the interface's hook, or zero.
    pub hook_program: Word,
    /// Nonzero while the interface may have a `clsact` of ours with no filter yet to say so.
    pub adding_clsact: Word,
    /// The id of a program that has the qdisc's log, or zero.
    pub log_program: Word,
    pub relay_process: Word,
    /// Nonzero once the qdisc has logged a late packet under the present settings.
    pub logged_late: Word,
    pub redirect: RedirectPath,
    /// Layouts 1 and 2 share only what comes before this.
    pub manifest: ManifestPlace,
    /// From here on, the fields mean something only to the build that made the map.
    pub passage: Passage,
    /// The id of the map that keeps the attachment's [`super::Extension`]s in being.
    pub extension_holder: Word,
    /// The id of the map that has them, or zero until the settings first need one.
    pub extensions: Word,
    /// The name and the password of the socket at which the relay takes that map.
    pub mailbox: [Word; 2],
}

impl Header {
    /// Unordered: whoever goes on to read a bank first claims it or fences.
    #[inline(always)]
    pub fn exchange(&self) -> Exchange {
        Exchange(self.exchange.get())
    }
}
