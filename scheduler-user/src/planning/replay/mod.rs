//! Runs a capture through the settings of an attachment.

mod address;
mod directions;
mod outcome;
mod policies;
mod queue;
mod sides;
mod stretch;
mod survey;
pub mod wording;

pub use address::Local;
pub use directions::{Directions, Way};
pub use outcome::Outcome;
pub use policies::{Choice, Policies};
pub use survey::Survey;

use super::capture::{Ending, Found, Input, STANDARD_INPUT, Segments};
use crate::schedule::LinkFacts;
use anyhow::{Context, Result};
use queue::Queue;
use scheduler_common::classify::LinkLayer;
use std::path::Path;
use stretch::Stretch;

pub struct Replay<'a> {
    policies: &'a Policies,
    mtu: u32,
    seed: u64,
    survey: Survey,
    stretch: Stretch,
    /// One for each discipline. Their bounds depend on the link's header, so they are made when
    /// the first packet shows it.
    queues: Vec<Queue>,
}

pub struct Replayed {
    pub survey: Survey,
    pub ending: Ending,
    /// One for each discipline that is compared.
    pub outcomes: Vec<Outcome>,
    pub warnings: Vec<String>,
}

impl<'a> Replay<'a> {
    /// Settings that suit no link fail here, and not after the wait for a live capture.
    pub fn new(policies: &'a Policies, survey: Survey, mtu: u32, seed: u64) -> Result<Self> {
        let (stretch, queues) = Default::default();
        let replay = Self { policies, mtu, seed, survey, stretch, queues };
        if let Err(error) = replay.start(LinkLayer::Ethernet) {
            replay.start(LinkLayer::RawIp).map_err(|_| error)?;
        }
        Ok(replay)
    }

    pub fn run(mut self, path: &Path) -> Result<Replayed> {
        let name = if path == STANDARD_INPUT { Path::new("standard input") } else { path };
        let ending = Input::open(path)?.read_packets(|found| self.take(found));
        ending
            .and_then(|ending| self.finish(ending))
            .with_context(|| format!("cannot replay {}", name.display()))
    }

    pub(super) fn take(&mut self, found: Found) -> Result<()> {
        if let Some(packet) = self.survey.see(found) {
            self.stretch.push(packet);
        }
        if self.stretch.is_full() { self.replay_stretch() } else { Ok(()) }
    }

    pub(super) fn finish(mut self, ending: Ending) -> Result<Replayed> {
        self.replay_stretch()?;
        self.survey.ensure_readable()?;
        if self.queues.is_empty() {
            self.queues = self.start(LinkLayer::Ethernet)?;
        }
        let outcomes: Vec<_> = self.queues.into_iter().map(Queue::finish).collect();
        let mut warnings = self.survey.warnings(ending);
        for warning in self.policies.warnings().chain(outcomes.iter().flat_map(Outcome::warnings)) {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        Ok(Replayed { survey: self.survey, ending, outcomes, warnings })
    }

    fn start(&self, link_layer: LinkLayer) -> Result<Vec<Queue>> {
        let ethernet = link_layer == LinkLayer::Ethernet;
        let link = LinkFacts { mtu: self.mtu, ethernet, ..LinkFacts::default() };
        self.policies.queues(&link, self.seed)
    }

    fn replay_stretch(&mut self) -> Result<()> {
        let mut packets = self.stretch.packets();
        self.survey.pick(&mut packets);
        if let Some(first) = packets.first().filter(|_| self.queues.is_empty()) {
            self.queues = self.start(first.link_layer)?;
        }
        for packet in &packets {
            let (time, segments) = (self.survey.admit(packet), Segments::of(packet, self.mtu));
            self.survey.gso_packets += u64::from(segments.is_some());
            self.queues.iter_mut().for_each(|queue| queue.offer(packet, segments, time));
        }
        self.stretch.clear();
        Ok(())
    }
}
