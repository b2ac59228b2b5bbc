//! A capture's packets, through the classifier, the flow stage, the buffers and the shaper.

use crate::planning::capture::{Packet, Segments};
use crate::planning::simulate::Engine;
use crate::schedule::Schedule;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use scheduler_common::classify::{PacketFacts, classify};
use scheduler_common::counters::Counters;
use scheduler_common::{Bytes, Nanos};

/// The engine takes time zero for long ago, as it is on a machine that has been up a while.
const START: Nanos = Nanos::from_millis(3_600_000);

pub struct Outcome {
    pub schedule: Schedule,
    pub counters: Box<Counters>,
}

pub struct Queue {
    schedule: Schedule,
    engine: Engine,
    splits: bool,
}

impl Queue {
    /// The schedule must be shaped, or nothing would ever queue.
    pub fn new(mut schedule: Schedule, splits: bool, seed: u64) -> Self {
        schedule.settings.flow_seed = SmallRng::seed_from_u64(seed).next_u64();
        Self { engine: Engine::new(&schedule.settings, seed), schedule, splits }
    }

    /// `time` counts from the start of the capture, and never falls.
    pub fn offer(&mut self, packet: &Packet, segments: Option<Segments>, time: Nanos) {
        let (now, facts) = (START + time, |size| PacketFacts::new(packet.link_layer, size));
        match segments {
            None => self.arrive(packet.bytes, &facts(packet.size), now),
            Some(segments) if self.splits => {
                segments.sizes().for_each(|size| self.arrive(packet.bytes, &facts(size), now));
            }
            Some(segments) => {
                let size = Bytes(segments.sizes().map(|size| size.0).sum());
                let whole = PacketFacts { segments: segments.count(), ..facts(size) };
                self.arrive(packet.bytes, &whole, now);
            }
        }
    }

    /// Sends what is still queued.
    pub fn finish(mut self) -> Outcome {
        self.send_until(Nanos::NEVER);
        Outcome { schedule: self.schedule, counters: Box::new(self.engine.scheduler.counters) }
    }

    fn arrive(&mut self, frame: &[u8], facts: &PacketFacts, now: Nanos) {
        self.send_until(now);
        let rules =
            || self.schedule.rules.as_deref().expect("settings with rules come with tables");
        let offer = classify(frame, facts, &self.schedule.settings, rules);
        self.engine.scheduler.arrive(&offer, now);
    }

    fn send_until(&mut self, limit: Nanos) {
        while self.engine.scheduler.backlog() > 0 && self.engine.scheduler.link_free_at() <= limit {
            self.engine.send(self.engine.scheduler.link_free_at());
        }
    }
}
