//! Picks a capture's packets, puts them on one clock, and notes what could mislead.

use super::Directions;
use super::wording::{applying, packets};
use crate::planning::capture::{Ending, Found, LinkType, Packet};
use anyhow::Result;
use scheduler_common::Nanos;
use std::collections::{BTreeMap, BTreeSet};

/// About nine years, which the engine's clock can hold.
const LONGEST: i128 = 1 << 58;
/// Packets stamped on different processors are often a little out of order.
const SLIGHT_DISORDER: i128 = 1_000_000;
const MAX_LISTED: usize = 16;

#[derive(Default)]
pub struct Survey {
    pub directions: Directions,
    pub replayed: u64,
    pub gso_packets: u64,
    wanted_interface: Option<u32>,
    read: u64,
    start: Option<i128>,
    latest: i128,
    disordered: u64,
    interfaces: BTreeSet<u32>,
    replayed_interfaces: BTreeSet<u32>,
    /// The packets of each link type that cannot be read.
    foreign: BTreeMap<LinkType, u64>,
    /// Whether any packet is from a real link, so that those of a loopback device are left out.
    has_link: bool,
    skipped_loopback: u64,
}

impl Survey {
    pub fn new(directions: Directions, wanted_interface: Option<u32>) -> Self {
        Self { directions, wanted_interface, ..Self::default() }
    }

    /// The packet, if it can be read and is from a wanted interface.
    pub fn see<'a>(&mut self, found: Found<'a>) -> Option<Packet<'a>> {
        let (Found::Packet(Packet { interface, .. }) | Found::Foreign { interface, .. }) = found;
        self.read += 1;
        list(&mut self.interfaces, interface);
        if self.wanted_interface.is_some_and(|wanted| wanted != interface) {
            return None;
        }
        match found {
            Found::Packet(packet) => {
                self.has_link |= !packet.loopback;
                Some(packet)
            }
            Found::Foreign { link_type, .. } => {
                *self.foreign.entry(link_type).or_default() += 1;
                None
            }
        }
    }

    /// Leaves, of the next packets that were seen, those that meet the queue.
    pub fn pick(&mut self, packets: &mut Vec<Packet>) {
        let all = packets.len();
        packets.retain(|packet| !(packet.loopback && self.has_link));
        self.skipped_loopback += (all - packets.len()) as u64;
        self.directions.sort(packets);
    }

    /// Counts a packet as replayed, and gives its time since the first one.
    pub fn admit(&mut self, packet: &Packet) -> Nanos {
        self.replayed += 1;
        list(&mut self.replayed_interfaces, packet.interface);
        let time = (packet.time - *self.start.get_or_insert(packet.time)).min(LONGEST);
        self.disordered += u64::from(time + SLIGHT_DISORDER < self.latest);
        self.latest = self.latest.max(time);
        self.duration()
    }

    pub fn duration(&self) -> Nanos {
        Nanos(self.latest as u64)
    }

    pub fn skipped(&self) -> u64 {
        self.read - self.replayed
    }

    /// Refuses a capture that holds nothing but link types that cannot be read.
    pub fn ensure_readable(&self) -> Result<()> {
        match self.foreign.keys().next() {
            Some(link_type) if self.replayed == 0 && !self.has_link => Err(link_type.refusal()),
            _ => Ok(()),
        }
    }

    pub fn warnings(&self, ending: Ending) -> Vec<String> {
        let listed = |numbers: &BTreeSet<u32>| {
            numbers.iter().map(u32::to_string).collect::<Vec<_>>().join(", ")
        };
        let fault = match ending {
            Ending::Interrupted => "the replay was interrupted",
            Ending::CutOff => "the capture is cut off",
            Ending::Damaged | Ending::Complete => "the capture is damaged",
        };
        let candidates = [
            (
                ending != Ending::Complete,
                format!("{fault} after {}; these are the results so far", packets(self.read)),
            ),
            (self.read == 0 && ending == Ending::Complete, "the capture holds no packets".into()),
            (
                self.replayed == 0 && self.read > 0,
                format!(
                    "every packet was left out; check --capture-direction, and \
                     --capture-interface against the capture's interfaces ({})",
                    listed(&self.interfaces)
                ),
            ),
            (
                self.replayed_interfaces.len() > 1,
                format!(
                    "the capture mixes interfaces {}, and all went through one queue; \
                     choose one with --capture-interface",
                    listed(&self.replayed_interfaces)
                ),
            ),
            (
                self.skipped_loopback > 0,
                format!(
                    "skipped {} of a loopback interface, which is no link; \
                     choose it with --capture-interface",
                    packets(self.skipped_loopback)
                ),
            ),
            (
                self.disordered > 0,
                format!(
                    "replayed {} late, being stamped earlier than the packet before; \
                     sort the capture with reordercap",
                    packets(self.disordered)
                ),
            ),
        ];
        let foreign = self.foreign.iter().take(MAX_LISTED).map(|(link_type, &count)| {
            format!("skipped {} of {link_type}, which fsb cannot read", packets(count))
        });
        applying(candidates).chain(foreign).chain(self.directions.warnings()).collect()
    }
}

fn list(interfaces: &mut BTreeSet<u32>, interface: u32) {
    if interfaces.len() < MAX_LISTED {
        interfaces.insert(interface);
    }
}
