//! What a file says of an interface: its link type and its clock.

use super::LinkType;
use pcap_parser::{IDB_MAGIC, InterfaceDescriptionBlock, OptionCode, PcapHeader};

const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// In a pcap file's link type, this says that the top four bits count the checksum's 16-bit words.
const HAS_CHECKSUM: u32 = 1 << 26;
const CHECKSUM_LENGTH: OptionCode = OptionCode(13);

#[derive(Clone, Copy)]
pub struct Interface {
    pub link_type: LinkType,
    /// The frame check sequence that ends each frame, which a qdisc does not see.
    pub checksum_bytes: u32,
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
        let field = header.network.0.cast_unsigned();
        Self {
            link_type: LinkType(field as u16),
            checksum_bytes: if field & HAS_CHECKSUM == 0 { 0 } else { 2 * (field >> 28) },
            ticks_per_second,
            offset_seconds: 0,
        }
    }
}

/// The parser's own helpers refuse binary resolutions, and read every offset as little-endian.
impl From<&InterfaceDescriptionBlock<'_>> for Interface {
    fn from(block: &InterfaceDescriptionBlock) -> Self {
        let base: u64 = if block.if_tsresol & 0x80 == 0 { 10 } else { 2 };
        let offset = block.if_tsoffset;
        let checksum = block.options.iter().find(|option| option.code == CHECKSUM_LENGTH);
        let checksum = checksum.and_then(|option| option.value().first().copied()).unwrap_or(0);
        Self {
            link_type: LinkType(block.linktype.0 as u16),
            // Some writers count bits, and others bytes.
            checksum_bytes: if checksum < 8 { checksum } else { checksum / 8 }.into(),
            ticks_per_second: base.saturating_pow((block.if_tsresol & 0x7f).into()),
            offset_seconds: if block.block_type == IDB_MAGIC {
                offset
            } else {
                offset.swap_bytes()
            },
        }
    }
}
