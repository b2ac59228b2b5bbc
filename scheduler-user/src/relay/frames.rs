//! Packets on their way through the tap device.

use scheduler_common::classify::{LinkLayer, PacketFacts, Rewrite};
use scheduler_common::layout::fast_path::Lane;
use scheduler_common::layout::relay::{Labels, Stub, Ticket};
use scheduler_common::{Bytes, Nanos, wire};

const ADDRESSES: usize = size_of::<Stub>();
const ETHERNET: usize = wire::ETHERNET_HEADER as usize;
const TAG: usize = wire::VLAN_TAG as usize;
/// A `struct virtio_net_hdr`, and its flag that the frame's checksum is unfinished.
pub const TAP_HEADER: usize = 10;
pub const NEEDS_CHECKSUM: u8 = 1;

/// A packet that the hook has diverted.
pub struct Diverted<'a> {
    /// The frame as the interface has it: with no offloaded tag, and on a raw-IP device no Ethernet
    /// header.
    pub frame: &'a [u8],
    pub facts: PacketFacts,
    ticket: Ticket,
    /// The offloaded VLAN tag, with its type.
    tag: Option<[u8; TAG]>,
    /// The frame from its Ethernet type on.
    rest: &'a [u8],
}

impl<'a> Diverted<'a> {
    /// `None` for anything that has no ticket.
    pub fn parse(
        bytes: &'a mut [u8],
        link_layer: LinkLayer,
        redeem: impl FnOnce(Stub) -> Option<Ticket>,
    ) -> Option<Self> {
        let (header, bytes) = bytes.split_first_chunk_mut()?;
        finish_checksum(header, bytes);
        let ticket = redeem(bytemuck::pod_read_unaligned(bytes.get(..ADDRESSES)?))?;
        let tag = bytes[ADDRESSES..].first_chunk().copied().filter(|_| ticket.is(Ticket::TAGGED));
        let ethernet = &mut bytes[tag.map_or(0, |_| TAG)..];
        ethernet[..ADDRESSES].copy_from_slice(&ticket.addresses);
        let frame = ethernet.get(if link_layer == LinkLayer::RawIp { ETHERNET } else { 0 }..)?;
        let facts = PacketFacts {
            mark: ticket.labels.mark,
            priority: ticket.labels.priority,
            vlan_tag: tag.map(|[_, _, high, low]| u16::from_be_bytes([high, low])),
            is_forwarded: ticket.is(Ticket::FORWARDED),
            senders_hash: ticket.senders_hash,
            ..PacketFacts::new(link_layer, Bytes(frame.len() as u32))
        };
        Some(Self { frame, facts, ticket, tag, rest: &ethernet[ADDRESSES..] })
    }

    pub fn seen_at(&self) -> Nanos {
        self.ticket.stub.seen_at()
    }

    pub fn lane(&self) -> Lane {
        self.ticket.lane
    }

    /// The GSO packet that it is a piece of, if any.
    pub fn whole(&self) -> Option<Stub> {
        self.ticket.is(Ticket::IN_PIECES).then_some(self.ticket.stub)
    }

    /// Fills `out` with what to write to the tap: an Ethernet frame, and then the labels.
    pub fn write_back(&self, out: &mut Vec<u8>) {
        let Ticket { addresses, labels, .. } = &self.ticket;
        out.clear();
        out.resize(TAP_HEADER, 0);
        for part in
            [addresses, self.tag.as_slice().as_flattened(), self.rest, bytemuck::bytes_of(labels)]
        {
            out.extend_from_slice(part);
        }
    }
}

/// The frame and the labels in what [`Diverted::write_back`] wrote.
pub fn unpack(written: &[u8]) -> (&[u8], Labels) {
    let (start, labels) = written.split_at(written.len() - size_of::<Labels>());
    (&start[TAP_HEADER..], bytemuck::pod_read_unaligned(labels))
}

/// Gives a congestion mark to what [`Diverted::write_back`] wrote.
pub fn mark(written: &mut [u8]) {
    let frame = &mut written[TAP_HEADER..];
    if let Some(mark) = Rewrite::congestion_mark(frame, LinkLayer::Ethernet) {
        mark.apply(frame);
    }
}

/// Clears the DSCP in what [`Diverted::write_back`] wrote.
pub fn wash(written: &mut [u8]) {
    let frame = &mut written[TAP_HEADER..];
    if let Some((wash, _)) = Rewrite::wash(frame, LinkLayer::Ethernet) {
        wash.apply(frame);
    }
}

/// The kernel finishes checksums for the tap, but not those of the pieces of an `rx-gro-list` list.
fn finish_checksum(header: &[u8; TAP_HEADER], frame: &mut [u8]) -> Option<()> {
    let field = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
    let covered = frame.get_mut(field(6)..).filter(|_| header[0] & NEEDS_CHECKSUM != 0)?;
    // UDP takes zero for no checksum, so that is sent in its other form.
    let checksum = Some(!fold_checksum(covered, 0)).filter(|&it| it != 0).unwrap_or(0xffff);
    *covered.get_mut(field(8)..)?.first_chunk_mut()? = checksum.to_be_bytes();
    Some(())
}

/// The ones' complement sum of `bytes` and `more`, which is their sum modulo 0xffff.
pub fn fold_checksum(bytes: &[u8], more: u64) -> u16 {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | pair.get(1).copied().map_or(0, u64::from);
    ((bytes.chunks(2).map(word).sum::<u64>() + more + 0xfffe) % 0xffff + 1) as u16
}
