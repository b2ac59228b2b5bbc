//! Runs a capture through the settings of an attachment.

mod policies;
mod queue;
mod survey;

pub use policies::{Choice, Policies};
pub use queue::Outcome;
pub use survey::Survey;

use super::capture::{self, Ending, Segments};
use crate::schedule::LinkFacts;
use anyhow::{Context, Result, anyhow};
use indicatif::ProgressBar;
use queue::Queue;
use scheduler_common::classify::LinkLayer;
use std::fs::File;
use std::path::Path;

pub struct Request<'a> {
    pub path: &'a Path,
    pub policies: &'a Policies,
    pub mtu: u32,
    pub seed: u64,
}

pub struct Replayed {
    pub survey: Survey,
    pub ending: Ending,
    /// One for each discipline that is compared.
    pub outcomes: Vec<Outcome>,
}

impl Request<'_> {
    pub fn run(self, mut survey: Survey, progress: &ProgressBar) -> Result<Replayed> {
        let Self { path, policies, mtu, seed } = self;
        let start = |link_layer| {
            let ethernet = link_layer == LinkLayer::Ethernet;
            let link = LinkFacts { mtu, ethernet, ..LinkFacts::default() };
            policies.queues(&link, seed)
        };

        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        progress.set_length(file.metadata()?.len());
        let mut queues = None;
        let ending = capture::read(progress.wrap_read(file), |packet| {
            let Some(time) = survey.admit(packet) else { return Ok(()) };
            // The bounds depend on the link's header, which only the capture can tell.
            let started = queues.get_or_insert_with(|| start(packet.link_layer));
            let segments = Segments::of(packet, mtu);
            survey.super_packets += u64::from(segments.is_some());
            let started = started.as_mut().map_err(|_| anyhow!("the settings cannot work"))?;
            started.iter_mut().for_each(|queue| queue.offer(packet, segments, time));
            Ok(())
        });
        let queues: Vec<Queue> = queues.unwrap_or_else(|| start(LinkLayer::Ethernet))?;
        let ending = ending.with_context(|| format!("cannot replay {}", path.display()))?;

        Ok(Replayed { survey, ending, outcomes: queues.into_iter().map(Queue::finish).collect() })
    }
}
