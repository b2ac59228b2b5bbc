//! What a packet costs on the link, beyond its own bytes.

use crate::Bytes;
use bytemuck::Zeroable;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Framing {
    #[default]
    None = 0,
    /// Cells of 53 bytes that carry 48.
    Atm,
    /// One byte more for every 64.
    Ptm,
}

/// The default charges the length that the kernel reports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct Overhead {
    /// Added to each packet.
    pub extra: i16,
    /// The least that a packet costs before framing.
    pub minimum: u16,
    /// Count from the network header instead of the link's.
    pub from_network_layer: bool,
    pub framing: Framing,
}

impl Overhead {
    /// The charge for `segments` packets of `size` in all, each with a `link_header`.
    #[inline(always)]
    pub fn charge(&self, size: Bytes, link_header: Bytes, segments: u32) -> Bytes {
        if segments <= 1 {
            return self.charge_one(size, link_header);
        }
        let mean = Bytes(size.0.div_ceil(segments));
        Bytes(self.charge_one(mean, link_header).0 * segments)
    }

    #[inline(always)]
    fn charge_one(&self, size: Bytes, link_header: Bytes) -> Bytes {
        let header = if self.from_network_layer { link_header.0 } else { 0 };
        let counted = size.0 as i32 - header as i32 + i32::from(self.extra);
        // A packet that cost nothing would never be given a turn.
        let padded = counted.max(i32::from(self.minimum).max(1)) as u32;
        Bytes(match self.framing {
            Framing::None => padded,
            Framing::Atm => padded.div_ceil(48) * 53,
            Framing::Ptm => padded + padded.div_ceil(64),
        })
    }
}
