//! Reads pcap and pcapng captures as streams.

mod input;
mod interface;
mod link;
mod link_type;
pub mod records;
mod segments;

pub use input::{Input, STANDARD_INPUT, is_capture};
pub use link_type::LinkType;
pub use segments::Segments;

use scheduler_common::Bytes;
use scheduler_common::classify::{Headers, LinkLayer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heading {
    In,
    Out,
}

pub enum Found<'a> {
    Packet(Packet<'a>),
    /// A packet whose link layer cannot be read.
    Foreign {
        interface: u32,
        link_type: LinkType,
    },
}

#[derive(Clone, Copy)]
pub struct Packet<'a> {
    /// Nanoseconds since 1970.
    pub time: i128,
    pub link_layer: LinkLayer,
    /// As much of the packet as was captured.
    pub bytes: &'a [u8],
    /// The packet's whole length.
    pub size: Bytes,
    /// The kernel's index for its interface where recorded, or else the file's own number.
    pub interface: u32,
    pub loopback: bool,
    /// The packet's direction, if the capture records it.
    pub heading: Option<Heading>,
}

impl Packet<'_> {
    pub fn headers(&self) -> Option<Headers> {
        Headers::find(self.bytes, self.link_layer)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Complete,
    CutOff,
    Damaged,
    Interrupted,
}
