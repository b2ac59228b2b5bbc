//! Keeps one direction of a capture that holds both, since a link has a queue for each.

use super::address::{Address, Local};
use super::sides::Sides;
use super::wording::{applying, packets};
use crate::planning::capture::{Heading, Packet};
use scheduler_common::layout::Direction;
use std::collections::BTreeMap;
use std::net::IpAddr;

const MAX_COUNTED: usize = 1024;
const MAX_NAMED: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Way {
    In,
    Out,
    Both,
}

#[derive(Default)]
pub struct Directions {
    /// `None` keeps both.
    wanted: Option<Heading>,
    /// Whether the user chose the direction. If not, a capture that goes one way is kept whole,
    /// whichever way that is: it is best taken on another interface, before the bottleneck.
    stated: bool,
    local: Vec<Local>,
    /// Whether each interface has packets recorded as coming in, and as going out.
    recorded: BTreeMap<u32, [bool; 2]>,
    sides: Sides,
    /// Packets by their address on our side, where that told their direction.
    local_addresses: BTreeMap<IpAddr, u64>,
    counts: Counts,
}

#[derive(Default)]
struct Counts {
    by_record: u64,
    by_guess: u64,
    by_local: u64,
    /// The packets with both ends or neither in `--capture-local`.
    not_crossing: u64,
    /// The packets that were kept for want of a direction.
    unsorted: u64,
    /// The unsorted packets that came before the capture turned out to go both ways.
    too_early: u64,
    /// The kept packets that are recorded as coming in, and as going out.
    kept: [u64; 2],
}

impl Counts {
    fn sorted(&self) -> u64 {
        self.by_record + self.by_guess + self.by_local
    }
}

impl Directions {
    /// Unless `way` says otherwise, it keeps the direction that the settings are for.
    pub fn new(way: Option<Way>, local: &[Local], settings: Direction) -> Self {
        let wanted = match way {
            Some(Way::Both) => None,
            Some(Way::In) => Some(Heading::In),
            None if settings == Direction::INGRESS => Some(Heading::In),
            Some(Way::Out) | None => Some(Heading::Out),
        };
        Self { wanted, stated: way.is_some(), local: local.into(), ..Self::default() }
    }

    /// Takes the other direction's packets out of the capture's next stretch.
    pub fn sort(&mut self, packets: &mut Vec<Packet>) {
        let Some(wanted) = self.wanted else { return };
        if self.counts.sorted() == 0 {
            self.counts.too_early = self.counts.unsorted;
        }
        if self.local.is_empty() {
            self.learn(packets);
        }
        packets.retain(|packet| {
            let keep = self.goes(packet, wanted).unwrap_or_else(|| {
                self.counts.unsorted += 1;
                true
            });
            if let Some(heading) = packet.heading.filter(|_| keep) {
                self.counts.kept[heading as usize] += 1;
            }
            keep
        });
    }

    fn learn(&mut self, packets: &[Packet]) {
        if self.recorded.len() > MAX_COUNTED {
            self.recorded.retain(|_, seen| *seen == [true; 2]);
        }
        for packet in packets {
            if let Some(heading) = packet.heading {
                self.recorded.entry(packet.interface).or_default()[heading as usize] = true;
            }
        }
        self.sides.learn(packets.iter().filter(|packet| packet.heading.is_none()));
    }

    /// `None` if the packet's direction is not known, or is the only one.
    fn goes(&mut self, packet: &Packet, wanted: Heading) -> Option<bool> {
        let heading = if !self.local.is_empty() {
            let crossing = self.local_ends(packet)?;
            self.counts.by_local += 1;
            match crossing {
                [true, false] => Heading::Out,
                [false, true] => Heading::In,
                _ => {
                    self.counts.not_crossing += 1;
                    return Some(false);
                }
            }
        } else if let Some(heading) = packet.heading {
            let chosen = self.stated || self.recorded[&packet.interface] == [true; 2];
            self.counts.by_record += u64::from(chosen);
            return chosen.then_some(heading == wanted);
        } else {
            let heading = self.sides.heading(packet)?;
            self.counts.by_guess += 1;
            heading
        };
        self.note_local_address(packet, heading);
        Some(heading == wanted)
    }

    /// Whether the source is in `--capture-local`, and whether the destination is.
    fn local_ends(&self, packet: &Packet) -> Option<[bool; 2]> {
        let has_mac = self.local.iter().any(|local| matches!(local, Local::Mac(_)));
        let pairs = [Address::macs(packet).filter(|_| has_mac), Address::ips(packet)];
        let is_local = |address| self.local.iter().any(|local| local.contains(address));
        let found = pairs.into_iter().flatten().map(|ends| ends.map(is_local));
        found.reduce(|a, b| [a[0] || b[0], a[1] || b[1]])
    }

    fn note_local_address(&mut self, packet: &Packet, heading: Heading) {
        let ours = Address::ips(packet).map(|ends| ends[usize::from(heading == Heading::In)]);
        if let Some(Address::Ip(ip)) = ours.filter(|address| address.is_unicast())
            && (self.local_addresses.len() < MAX_COUNTED || self.local_addresses.contains_key(&ip))
        {
            *self.local_addresses.entry(ip).or_default() += 1;
        }
    }

    /// The direction that was replayed, if packets were picked by theirs.
    pub fn used(&self) -> Option<Heading> {
        self.wanted.filter(|_| self.counts.sorted() > 0)
    }

    /// The busiest addresses on our side, if addresses told the directions apart.
    pub fn local_addresses(&self) -> Vec<IpAddr> {
        let mut all: Vec<_> = self.local_addresses.iter().collect();
        all.sort_by_key(|&(_, &packets)| std::cmp::Reverse(packets));
        all.into_iter().take(MAX_NAMED).map(|(&ip, _)| ip).collect()
    }

    /// Such as `outgoing packets, from 192.0.2.1`.
    pub fn description(&self) -> Option<String> {
        let (way, preposition) = match self.used()? {
            Heading::In => ("incoming", "to"),
            Heading::Out => ("outgoing", "from"),
        };
        let names: Vec<_> = self.local_addresses().iter().map(IpAddr::to_string).collect();
        let more = if self.local_addresses.len() > MAX_NAMED { " and others" } else { "" };
        Some(match names.join(", ") {
            names if names.is_empty() => format!("{way} packets"),
            names => format!("{way} packets, {preposition} {names}{more}"),
        })
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let Counts { by_record, by_guess, not_crossing, unsorted, too_early, kept, .. } =
            self.counts;
        let used = self.description().unwrap_or_default();
        let other = if self.wanted == Some(Heading::In) { "out" } else { "in" };
        let candidates = [
            (
                by_guess > 0,
                format!(
                    "the capture holds both directions, and only {used}, were replayed; \
                     choose the others with --capture-direction {other}, or name your own \
                     side's addresses with --capture-local"
                ),
            ),
            (
                by_record > 0 && by_guess == 0 && !self.stated,
                format!(
                    "the capture holds both directions, and only {used} were replayed; \
                     choose the others with --capture-direction {other}"
                ),
            ),
            (
                too_early > 0 && self.used().is_some() && self.local.is_empty(),
                format!(
                    "the capture's first {too_early} packets go one way, and were all replayed; \
                     name your own side's addresses with --capture-local to sort them too"
                ),
            ),
            (
                not_crossing > 0,
                format!(
                    "left out {} with both ends or neither in --capture-local; \
                     give your side's addresses for IPv4 and for IPv6",
                    packets(not_crossing)
                ),
            ),
            (
                kept[0] > 0 && kept[1] > 0 && self.local.is_empty(),
                "the capture mixes incoming and outgoing packets, and they went through one \
                 queue; choose with --capture-direction"
                    .into(),
            ),
            (
                self.stated && unsorted > 0 && by_guess == 0 && self.local.is_empty(),
                "packets with no recorded direction were all replayed, as none answers another; \
                 name your own side's addresses with --capture-local"
                    .into(),
            ),
        ];
        applying(candidates)
    }
}
