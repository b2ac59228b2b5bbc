//! Holds a stretch of a capture, so that its directions are known before any of it is replayed.

use crate::planning::capture::Packet;
use std::ops::Range;

const PACKETS: usize = 1 << 14;
/// More than the classifier reads of any ordinary packet.
const KEPT_BYTES: usize = 512;

#[derive(Default)]
pub struct Stretch {
    /// Each with the place of its bytes.
    packets: Vec<(Packet<'static>, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Stretch {
    pub fn push(&mut self, packet: Packet) {
        let start = self.bytes.len();
        self.bytes.extend(&packet.bytes[..packet.bytes.len().min(KEPT_BYTES)]);
        self.packets.push((Packet { bytes: &[], ..packet }, start..self.bytes.len()));
    }

    pub fn is_full(&self) -> bool {
        self.packets.len() >= PACKETS
    }

    pub fn packets(&self) -> Vec<Packet<'_>> {
        let whole = |(packet, place): &(Packet<'static>, Range<usize>)| Packet {
            bytes: &self.bytes[place.clone()],
            ..*packet
        };
        self.packets.iter().map(whole).collect()
    }

    pub fn clear(&mut self) {
        self.packets.clear();
        self.bytes.clear();
    }
}
