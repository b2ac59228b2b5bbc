//! Reads pcap and pcapng files as streams.

mod interface;
mod link;
mod segments;

pub use segments::Segments;

use anyhow::{Context, Result, anyhow, bail};
use interface::Interface;
use pcap_parser::traits::PcapNGPacketBlock;
use pcap_parser::{Block, OptionCode, PcapBlockOwned, PcapError};
use scheduler_common::Bytes;
use scheduler_common::classify::LinkLayer;
use std::io::{Cursor, Read};

/// Holds the largest record that capture tools write, several times over.
const BUFFER: usize = 1 << 21;
/// The largest super-packet that Linux makes, with room for its headers.
const MAX_PACKET: u32 = (1 << 19) + 256;
/// Keeps memory constant, whatever a file lists.
const MAX_INTERFACES: usize = 1 << 16;
const PACKET_FLAGS: OptionCode = OptionCode(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Heading {
    In,
    Out,
}

pub struct Packet<'a> {
    /// Nanoseconds since 1970.
    pub time: i128,
    pub link_layer: LinkLayer,
    /// As much of it as was captured.
    pub bytes: &'a [u8],
    /// Its whole length.
    pub size: Bytes,
    /// The kernel's index for its interface where recorded, or else the file's own number.
    pub interface: u32,
    pub heading: Option<Heading>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Complete,
    CutOff,
    Damaged,
}

/// Gives each packet to `take`, up to the end or the first record that cannot be read.
pub fn read(
    mut source: impl Read + Send,
    mut take: impl FnMut(&Packet) -> Result<()>,
) -> Result<Ending> {
    // The parser wants the whole header from its first read, which a pipe does not promise.
    let mut start = Vec::new();
    source.by_ref().take(1 << 16).read_to_end(&mut start).context("cannot read it")?;
    let problem = match start[..] {
        [] => "it is empty; check that the capture was written",
        [0x1f, 0x8b, ..] => "it is compressed; unpack it with gunzip first",
        _ => "it does not start with a whole pcap or pcapng header; write it with `tcpdump -w`",
    };
    let mut reader = pcap_parser::create_reader(BUFFER, Cursor::new(start).chain(source))
        .map_err(|_| anyhow!(problem))?;
    let (mut interfaces, mut scratch) = (Vec::new(), Vec::new());
    loop {
        match reader.next() {
            Ok((length, block)) => {
                match record(&block, &mut interfaces)? {
                    Record::Packet(stored) => take(&link::unwrap(&stored, &mut scratch)?)?,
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
struct Stored<'a> {
    interface: Interface,
    interface_number: u32,
    ticks: u64,
    bytes: &'a [u8],
    length: u32,
    heading: Option<Heading>,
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
