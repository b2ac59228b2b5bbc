//! Continuous time: Poisson batches of packets with random sizes.

use super::engine::Engine;
use super::experiment::{Clock, Experiment};
use super::tally::Tally;
use super::{ClassResult, Measuring, Queueing};
use crate::planning::traffic::Source;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Exp1;
use scheduler_common::{Bytes, Class, MAX_THRESHOLD, Nanos, PacketInfo, SLOTS};

/// Ticks in the longest of the classes' mean packet times. A charge holds a thousand of those.
const RESOLUTION: f64 = (1 << 22) as f64;
/// The most that mean sizes may differ by, so that the shortest still has hundreds of ticks.
pub const MAX_SIZE_RATIO: f64 = 10_000.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// A packet leaves the queue and is then sent whole, as on a real link.
    Plain,
    /// A packet stays queued while it is sent, and one that gets ahead of it takes over. Sizes
    /// must be exponential with one mean: the time that remains is then alike for every packet.
    Preemptive,
    /// Under the one class lies a buffer that never empties, and is served by promotion alone.
    Saturated,
}

pub fn run(
    queueing: &Queueing,
    sources: &[Source],
    service: Service,
    measuring: &Measuring,
) -> Vec<ClassResult> {
    let longest = sources.iter().map(|source| source.service_seconds).fold(0.0, f64::max);
    let ticks_per_unit = RESOLUTION / longest;
    let sum = |part: fn(&Source) -> f64| sources.iter().map(part).sum::<f64>();
    let mean_packet = sum(|source| source.load.0) / sum(Source::packets_per_second);
    let clock = Clock { ticks_per_packet: mean_packet * ticks_per_unit, ticks_per_unit };

    let mut queueing = queueing.clone();
    if service == Service::Saturated {
        queueing.thresholds.push(MAX_THRESHOLD);
    }
    let experiment = Continuous {
        sources,
        service,
        ticks_per_second: ticks_per_unit,
        batches_per_second: sum(batches_per_second),
        random: SmallRng::seed_from_u64(measuring.seed),
        queued: bytemuck::zeroed_box(),
        now: Nanos::ZERO,
        next_departure: None,
        open_batch: None,
    };
    measuring.measure(experiment, &queueing.settings(clock), sources.len(), clock)
}

fn batches_per_second(source: &Source) -> f64 {
    source.packets_per_second() * source.burstiness.batch_end_chance()
}

#[derive(Clone, Copy, bytemuck::Zeroable)]
struct Queued {
    arrived: Nanos,
    link_time: Nanos,
    class: Class,
}

struct Continuous<'a> {
    sources: &'a [Source],
    service: Service,
    ticks_per_second: f64,
    batches_per_second: f64,
    random: SmallRng,
    queued: Box<[Queued; SLOTS]>,
    now: Nanos,
    /// When the link next asks for a packet, unless it is idle.
    next_departure: Option<Nanos>,
    /// The class whose batch has more packets to come.
    open_batch: Option<usize>,
}

impl Experiment for Continuous<'_> {
    fn advance(&mut self, packets: u64, engine: &mut Engine, tally: &mut Tally) {
        for _ in 0..packets {
            let class = self.open_batch.unwrap_or_else(|| self.await_batch(engine, tally));
            let source = self.sources[class];
            let more = self.random.random::<f64>() >= source.burstiness.batch_end_chance();
            self.open_batch = more.then_some(class);

            let scheduler = &engine.scheduler;
            if self.service == Service::Saturated
                && scheduler.level(Class::TOP) == scheduler.backlog()
            {
                self.offer(Class::new(1), &source, engine);
            }
            self.offer(Class::new(class), &source, engine);
            if self.next_departure.is_none() {
                self.next_departure = Some(self.now + self.time_in_queue());
                self.serve_until(self.now, engine, tally);
            }
        }
    }
}

impl Continuous<'_> {
    /// Moves on to the next batch, and gives its class.
    fn await_batch(&mut self, engine: &mut Engine, tally: &mut Tally) -> usize {
        let gap = self.random.sample::<f64, _>(Exp1) / self.batches_per_second;
        let ticks = gap * self.ticks_per_second;
        tally.elapsed += ticks;
        let arrival = self.now + Nanos(ticks.round() as u64);
        self.serve_until(arrival, engine, tally);
        // Idle time is skipped, so that a light load cannot run the clock out.
        self.now = if self.next_departure.is_some() { arrival } else { self.now + Nanos(1) };

        let mut pick = self.random.random::<f64>() * self.batches_per_second;
        let chosen = self.sources.iter().position(|source| {
            pick -= batches_per_second(source);
            pick < 0.0
        });
        chosen.unwrap_or(self.sources.len() - 1)
    }

    fn offer(&mut self, class: Class, source: &Source, engine: &mut Engine) {
        let size = if self.service == Service::Preemptive { Bytes(0) } else { self.size(source) };
        if let Some(id) = engine.scheduler.enqueue(&PacketInfo::plain(class, size), self.now).queued
        {
            let link_time = Nanos(size.0.into());
            self.queued[id.index()] = Queued { arrived: self.now, link_time, class };
        }
    }

    fn serve_until(&mut self, limit: Nanos, engine: &mut Engine, tally: &mut Tally) {
        while let Some(now) = self.next_departure.take_if(|time| *time <= limit) {
            self.now = now;
            if self.service == Service::Saturated && engine.scheduler.level(Class::TOP) == 0 {
                return;
            }
            let Some(id) = engine.send(now) else { return };
            let Queued { arrived, link_time, class } = self.queued[id.index()];
            // The saturated buffer's packets have no tally.
            if let Some(class) = tally.classes.get_mut(class.index()) {
                class.sent(now.since(arrived), now.since(arrived) + link_time, 1);
            }
            if self.service != Service::Preemptive || engine.scheduler.backlog() > 0 {
                self.next_departure = Some(now + link_time + self.time_in_queue());
            }
        }
    }

    /// How much of the next service passes before its packet leaves the queue.
    fn time_in_queue(&mut self) -> Nanos {
        match self.service {
            Service::Preemptive => Nanos(self.size(&self.sources[0]).0.into()),
            Service::Plain | Service::Saturated => Nanos::ZERO,
        }
    }

    fn size(&mut self, source: &Source) -> Bytes {
        let seconds = source.sizes.draw(&mut self.random) * source.service_seconds;
        Bytes((seconds * self.ticks_per_second).round() as u32)
    }
}
