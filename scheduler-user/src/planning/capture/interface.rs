//! What a file says of an interface: its link type and its clock.

use pcap_parser::{IDB_MAGIC, InterfaceDescriptionBlock, Linktype, PcapHeader};

const NANOS_PER_SECOND: u64 = 1_000_000_000;

#[derive(Clone, Copy)]
pub struct Interface {
    pub link_type: Linktype,
    ticks_per_second: u64,
    offset_seconds: i64,
}

impl Interface {
    pub fn ticks(&self, seconds: u32, fraction: u32) -> u64 {
        u64::from(seconds) * self.ticks_per_second + u64::from(fraction)
    }

    pub fn nanos(&self, ticks: u64) -> i128 {
        let second = i128::from(NANOS_PER_SECOND);
        i128::from(ticks) * second / i128::from(self.ticks_per_second)
            + i128::from(self.offset_seconds) * second
    }
}

impl From<&PcapHeader> for Interface {
    fn from(header: &PcapHeader) -> Self {
        let ticks_per_second =
            if header.is_nanosecond_precision() { NANOS_PER_SECOND } else { 1_000_000 };
        // The upper half of the field describes the frames' checksums.
        Self { link_type: Linktype(header.network.0 & 0xffff), ticks_per_second, offset_seconds: 0 }
    }
}

/// The parser's own helpers refuse binary resolutions, and read every offset as little-endian.
impl From<&InterfaceDescriptionBlock<'_>> for Interface {
    fn from(block: &InterfaceDescriptionBlock) -> Self {
        let base: u64 = if block.if_tsresol & 0x80 == 0 { 10 } else { 2 };
        let offset = block.if_tsoffset;
        Self {
            link_type: block.linktype,
            ticks_per_second: base.saturating_pow((block.if_tsresol & 0x7f).into()),
            offset_seconds: if block.block_type == IDB_MAGIC {
                offset
            } else {
                offset.swap_bytes()
            },
        }
    }
}
