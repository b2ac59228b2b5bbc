//! Picks a capture's packets, puts them on one clock, and notes what could mislead.

use crate::human;
use crate::planning::capture::{Ending, Heading, Packet};
use scheduler_common::Nanos;
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// About nine years, which the engine's clock can hold.
const LONGEST: i128 = 1 << 58;
/// Packets stamped on different processors are often a little out of order.
const SLIGHT_DISORDER: i128 = 1_000_000;
const MAX_LISTED: usize = 16;

#[derive(Default)]
pub struct Survey {
    wanted_heading: Option<Heading>,
    wanted_interface: Option<u32>,
    start: Option<i128>,
    latest: i128,
    replayed: u64,
    skipped: u64,
    disordered: u64,
    incoming: u64,
    outgoing: u64,
    interfaces: BTreeSet<u32>,
    pub super_packets: u64,
}

impl Survey {
    pub fn new(wanted_heading: Option<Heading>, wanted_interface: Option<u32>) -> Self {
        Self { wanted_heading, wanted_interface, ..Self::default() }
    }

    /// The packet's time since the first one, unless it is to be left out.
    pub fn admit(&mut self, packet: &Packet) -> Option<Nanos> {
        if self.interfaces.len() < MAX_LISTED {
            self.interfaces.insert(packet.interface);
        }
        if self.wanted_interface.is_some_and(|wanted| wanted != packet.interface)
            || self.wanted_heading.zip(packet.heading).is_some_and(|(wanted, is)| wanted != is)
        {
            self.skipped += 1;
            return None;
        }
        self.replayed += 1;
        self.incoming += u64::from(packet.heading == Some(Heading::In));
        self.outgoing += u64::from(packet.heading == Some(Heading::Out));
        let time = (packet.time - *self.start.get_or_insert(packet.time)).min(LONGEST);
        self.disordered += u64::from(time + SLIGHT_DISORDER < self.latest);
        self.latest = self.latest.max(time);
        Some(self.duration())
    }

    fn duration(&self) -> Nanos {
        Nanos(self.latest as u64)
    }

    pub fn summary(&self) -> String {
        let mut text =
            format!("{} packets over {}", self.replayed, human::duration(self.duration()));
        for (count, what) in [(self.super_packets, "super-packets"), (self.skipped, "left out")] {
            if count > 0 {
                text += &format!("; {count} {what}");
            }
        }
        text
    }

    pub fn json(&self, ending: Ending) -> Value {
        json!({
            "packets": self.replayed,
            "skipped_packets": self.skipped,
            "super_packets": self.super_packets,
            "duration_seconds": human::seconds(self.duration()),
            "complete": ending == Ending::Complete,
        })
    }

    pub fn warnings(&self, ending: Ending) -> Vec<String> {
        let read = self.replayed + self.skipped;
        let interfaces: Vec<_> = self.interfaces.iter().map(u32::to_string).collect();
        let interfaces = interfaces.join(", ");
        let fault = if ending == Ending::CutOff { "cut off" } else { "damaged" };
        let candidates = [
            (
                ending != Ending::Complete,
                format!(
                    "the capture is {fault} after {read} packets; these are the results so far"
                ),
            ),
            (read == 0 && ending == Ending::Complete, "the capture holds no packets".into()),
            (
                self.replayed == 0 && self.skipped > 0,
                format!(
                    "every packet was left out; check --capture-direction, and \
                     --capture-interface against the capture's interfaces ({interfaces})"
                ),
            ),
            (
                self.interfaces.len() > 1 && self.wanted_interface.is_none(),
                format!(
                    "the capture mixes interfaces {interfaces}, and all went through one queue; \
                     choose one with --capture-interface"
                ),
            ),
            (
                self.incoming > 0 && self.outgoing > 0,
                "the capture mixes incoming and outgoing packets, and all went through one queue; \
                 choose with --capture-direction"
                    .into(),
            ),
            (
                self.wanted_heading.is_some() && self.incoming + self.outgoing < self.replayed,
                "packets with no recorded direction were all replayed; \
                 capture one way with `tcpdump -Q out` or `-Q in`"
                    .into(),
            ),
            (
                self.disordered > 0,
                format!(
                    "{} packets are stamped earlier than one before them, and were replayed \
                     right after it; sort the capture with reordercap",
                    self.disordered
                ),
            ),
        ];
        candidates.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect()
    }
}
