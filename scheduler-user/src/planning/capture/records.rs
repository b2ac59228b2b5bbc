//! The records of pcap and pcapng files.

use super::interface::Interface;
use super::{Ending, Found, Heading, link};
use anyhow::{Context, Result, anyhow, bail};
use pcap_parser::traits::PcapNGPacketBlock;
use pcap_parser::{Block, OptionCode, PcapBlockOwned, PcapError, SHB_MAGIC};
use std::io::{Cursor, Read};

/// Holds the largest record that capture tools write, several times over.
const BUFFER: usize = 1 << 21;
/// The largest GSO packet that Linux makes, with room for its headers.
const MAX_PACKET: u32 = (1 << 19) + 256;
/// Keeps memory constant, whatever a file lists.
const MAX_INTERFACES: usize = 1 << 16;
const PACKET_FLAGS: OptionCode = OptionCode(2);
/// pcap with microseconds, with nanoseconds and in its modified form, and pcapng.
const MAGICS: [u32; 4] = [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34, SHB_MAGIC];

pub fn is_magic(start: &[u8]) -> bool {
    MAGICS.iter().any(|magic| start == magic.to_le_bytes() || start == magic.to_be_bytes())
}

/// Gives each packet to `take`, up to the end or the first record that cannot be read.
pub fn read(
    mut source: impl Read + Send,
    mut take: impl FnMut(Found) -> Result<()>,
) -> Result<Ending> {
    // The parser wants the whole header from its first read, which a pipe does not promise.
    let mut start = Vec::new();
    source.by_ref().take(1 << 16).read_to_end(&mut start).context("cannot read it")?;
    let problem = match start[..] {
        [] => "it is empty; check that the capture was written",
        _ => {
            "it does not start with a whole pcap or pcapng header; write it with `tcpdump -w`, \
              or convert it with editcap"
        }
    };
    let mut reader = pcap_parser::create_reader(BUFFER, Cursor::new(start).chain(source))
        .map_err(|_| anyhow!(problem))?;
    let (mut interfaces, mut scratch) = (Vec::new(), Vec::new());
    loop {
        match reader.next() {
            Ok((length, block)) => {
                match record(&block, &mut interfaces)? {
                    Record::Packet(stored) => match link::unwrap(&stored, &mut scratch) {
                        // A pcap file has one link type, so nothing that can be read will follow.
                        Found::Foreign { link_type, .. }
                            if matches!(block, PcapBlockOwned::Legacy(_)) =>
                        {
                            return Err(link_type.refusal());
                        }
                        found => take(found)?,
                    },
                    Record::Other => {}
                    Record::Damaged => return Ok(Ending::Damaged),
                }
                reader.consume_noshift(length);
            }
            Err(PcapError::Incomplete(_)) => {
                let before = reader.data().len();
                reader
                    .refill()
                    .map_err(|_| anyhow!("reading it failed part of the way through"))?;
                // A block that is whole but claims more than it holds stays incomplete for ever.
                if reader.data().len() == before && !reader.reader_exhausted() {
                    return Ok(Ending::Damaged);
                }
            }
            Err(PcapError::Eof) => return Ok(Ending::Complete),
            Err(PcapError::UnexpectedEof) => return Ok(Ending::CutOff),
            Err(_) => return Ok(Ending::Damaged),
        }
    }
}

/// A packet as the file holds it.
pub struct Stored<'a> {
    pub interface: Interface,
    pub interface_number: u32,
    pub ticks: u64,
    pub bytes: &'a [u8],
    pub length: u32,
    pub heading: Option<Heading>,
}

enum Record<'a> {
    Packet(Stored<'a>),
    Other,
    Damaged,
}

/// Notes what a block says of `interfaces`, or finds its packet.
fn record<'a>(block: &'a PcapBlockOwned, interfaces: &mut Vec<Interface>) -> Result<Record<'a>> {
    let stored = match block {
        PcapBlockOwned::Legacy(packet) => interfaces.first().map(|&interface| Stored {
            interface,
            interface_number: 0,
            ticks: interface.ticks(packet.ts_sec, packet.ts_usec),
            bytes: packet.data,
            length: packet.origlen,
            heading: None,
        }),
        PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
            let flags = packet.options.iter().find(|option| option.code == PACKET_FLAGS);
            let low_byte = if packet.big_endian() { 3 } else { 0 };
            let heading = match flags.and_then(|flags| flags.value().get(low_byte)).map(|b| b & 3) {
                Some(1) => Some(Heading::In),
                Some(2) => Some(Heading::Out),
                _ => None,
            };
            interfaces.get(packet.if_id as usize).map(|&interface| Stored {
                interface,
                interface_number: packet.if_id,
                ticks: u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low),
                bytes: packet.packet_data(),
                length: packet.origlen,
                heading,
            })
        }
        PcapBlockOwned::NG(Block::SimplePacket(_)) => {
            bail!("its packets carry no times, so they cannot be replayed; capture with tcpdump")
        }
        other => {
            match other {
                PcapBlockOwned::LegacyHeader(header) => interfaces.push(header.into()),
                PcapBlockOwned::NG(Block::InterfaceDescription(it)) => interfaces.push(it.into()),
                PcapBlockOwned::NG(Block::SectionHeader(_)) => interfaces.clear(),
                _ => {}
            }
            return Ok(if interfaces.len() > MAX_INTERFACES {
                Record::Damaged
            } else {
                Record::Other
            });
        }
    };
    let plausible = |stored: &Stored| (1..=MAX_PACKET).contains(&stored.length);
    Ok(stored.filter(plausible).map_or(Record::Damaged, Record::Packet))
}
