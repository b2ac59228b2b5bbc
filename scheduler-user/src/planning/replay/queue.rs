//! A capture's packets, through the classifier, the flow stage, the buffers and the shaper.

use super::Outcome;
use crate::planning::capture::{Packet, Segments};
use crate::planning::simulate::Engine;
use crate::schedule::Schedule;
use hdrhistogram::Histogram;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use scheduler_common::classify::{LinkLayer, PacketFacts, classify};
use scheduler_common::{Bytes, Nanos, PacketInfo};

/// The engine takes time zero for long ago, as it is on a machine that has been up a while.
const START: Nanos = Nanos::from_millis(3_600_000);

/// Enough to complete any headers that a frame has begun.
const PADDING: [u8; 256] = [0; 256];
/// With fewer bytes, a frame does not show whether it holds IP.
const TELLING_ETHERNET_BYTES: usize = 15;

pub struct Queue {
    schedule: Schedule,
    engine: Engine,
    splits: bool,
    classes: Vec<Sent>,
    cut_short: u64,
}

/// What one class has sent. The engine does not say which class a packet left in, or after how
/// long, so both are read from the change in its counters.
#[derive(Clone)]
struct Sent {
    bytes: u64,
    total_delay: Nanos,
    delays: Histogram<u64>,
}

impl Queue {
    /// The schedule must be shaped, or nothing would ever queue.
    pub fn new(mut schedule: Schedule, splits: bool, seed: u64) -> Self {
        schedule.settings.flow_seed = SmallRng::seed_from_u64(seed).next_u64();
        let delays = Histogram::new(3).expect("three digits are within its range");
        let classes =
            vec![Sent { bytes: 0, total_delay: Nanos::ZERO, delays }; schedule.names.len()];
        Self {
            engine: Engine::new(&schedule.settings, seed),
            schedule,
            splits,
            classes,
            cut_short: 0,
        }
    }

    /// `time` counts from the start of the capture, and never falls.
    pub fn offer(&mut self, packet: &Packet, segments: Option<Segments>, time: Nanos) {
        let (now, facts) = (START + time, |size| PacketFacts::new(packet.link_layer, size));
        match segments {
            None => self.enqueue(packet.bytes, &facts(packet.size.max(Bytes(1))), now),
            Some(segments) if self.splits => {
                segments.sizes().for_each(|size| self.enqueue(packet.bytes, &facts(size), now));
            }
            Some(segments) => {
                let size = Bytes(segments.sizes().map(|size| size.0).sum());
                let whole = PacketFacts { segments: segments.count(), ..facts(size) };
                self.enqueue(packet.bytes, &whole, now);
            }
        }
    }

    /// Sends what is still queued.
    pub fn finish(mut self) -> Outcome {
        self.send_until(Nanos::NEVER);
        Outcome {
            schedule: self.schedule,
            counters: Box::new(self.engine.scheduler.counters),
            delays: self.classes.into_iter().map(|class| class.delays).collect(),
            cut_short: self.cut_short,
        }
    }

    fn enqueue(&mut self, frame: &[u8], facts: &PacketFacts, now: Nanos) {
        self.send_until(now);
        let info = self.classify(frame, facts);
        self.cut_short += u64::from(info.unparsed && self.is_cut_short(frame, facts));
        self.engine.scheduler.enqueue(&info, now);
    }

    fn classify(&self, frame: &[u8], facts: &PacketFacts) -> PacketInfo {
        classify(frame, facts, &self.schedule.settings, || self.schedule.rules.as_deref())
    }

    /// Whether more of the frame's bytes would have let it be classified.
    fn is_cut_short(&self, frame: &[u8], facts: &PacketFacts) -> bool {
        let telling =
            if facts.link_layer == LinkLayer::Ethernet { TELLING_ETHERNET_BYTES } else { 1 };
        frame.len() < facts.size.0 as usize
            && (frame.len() < telling
                || !self.classify(&[frame, &PADDING].concat(), facts).unparsed)
    }

    fn send_until(&mut self, limit: Nanos) {
        while self.engine.scheduler.backlog() > 0 && self.engine.scheduler.link_free_at() <= limit {
            self.engine.send(self.engine.scheduler.link_free_at());
            for (sent, counters) in
                self.classes.iter_mut().zip(&self.engine.scheduler.counters.accounts)
            {
                if counters.sent_bytes != sent.bytes {
                    let delay = counters.total_delay.0.wrapping_sub(sent.total_delay.0);
                    sent.delays.record(delay).expect("it grows to hold any time on the clock");
                    (sent.bytes, sent.total_delay) = (counters.sent_bytes, counters.total_delay);
                }
            }
        }
    }
}
