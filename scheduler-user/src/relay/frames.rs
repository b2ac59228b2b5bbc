//! Packets on their way through the tap device.

use scheduler_common::classify::{LinkLayer, PacketFacts};
use scheduler_common::layout::relay::{PREFIX_TYPE, Prefix};
use scheduler_common::{Bytes, Nanos};
use std::mem::offset_of;

const ADDRESSES: usize = 12;
const TAG: usize = 4;

/// A packet that the hook has diverted.
pub struct Diverted<'a> {
    pub frame: &'a [u8],
    pub facts: PacketFacts,
    prefix: Prefix,
    /// The offloaded VLAN tag, with its type.
    tag: &'a [u8],
}

impl<'a> Diverted<'a> {
    /// `None` for anything that did not come from the hook.
    pub fn parse(bytes: &'a [u8], link_layer: LinkLayer) -> Option<Self> {
        let (start, rest) = bytes.split_at_checked(offset_of!(Prefix, ether_type))?;
        let (tag, rest) =
            rest.split_at_checked(if rest.starts_with(&PREFIX_TYPE) { 0 } else { TAG })?;
        let (end, frame) = rest.split_at_checked(size_of::<Prefix>() - start.len())?;
        let mut prefix: Prefix = bytemuck::Zeroable::zeroed();
        let (first, second) = bytemuck::bytes_of_mut(&mut prefix).split_at_mut(start.len());
        first.copy_from_slice(start);
        second.copy_from_slice(end);
        let facts = PacketFacts {
            mark: prefix.labels.mark,
            priority: prefix.labels.priority,
            vlan_tag: tag.last_chunk().copied().map(u16::from_be_bytes),
            ..PacketFacts::new(link_layer, Bytes(frame.len() as u32))
        };
        (prefix.ether_type == PREFIX_TYPE).then_some(Self { frame, facts, prefix, tag })
    }

    pub fn seen_at(&self) -> Nanos {
        Nanos(self.prefix.seen_at)
    }

    /// Fills `out` with what to write to the tap: an Ethernet frame, and then the labels.
    pub fn write_back(&self, out: &mut Vec<u8>) {
        let (addresses, kind, rest) = match self.facts.link_layer {
            LinkLayer::Ethernet => {
                let (addresses, rest) = self.frame.split_at(ADDRESSES.min(self.frame.len()));
                (addresses, self.tag, rest)
            }
            LinkLayer::RawIp => (&[0; ADDRESSES][..], &self.prefix.protocol[..], self.frame),
        };
        out.clear();
        for part in [addresses, kind, rest, bytemuck::bytes_of(&self.prefix.labels)] {
            out.extend_from_slice(part);
        }
    }
}
