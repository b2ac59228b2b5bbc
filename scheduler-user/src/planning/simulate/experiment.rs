//! What slotted and continuous runs share: their settings, and measuring in batches.

use super::engine::Engine;
use super::estimate::{BATCHES, ClassResult};
use super::tally::{SHORT_DELAYS, Tally};
use crate::config::Delay;
use crate::planning::traffic::number_in;
use crate::schedule;
use indicatif::ProgressBar;
use scheduler_common::settings::{BufferRule, Discipline, Excess};
use scheduler_common::{Class, Nanos, Rate, Settings};
use std::str::FromStr;

/// The longest delay whose own chance a slotted run can report.
pub const MAX_DISTRIBUTION: usize = 1000;
const _: () = assert!(MAX_DISTRIBUTION < SHORT_DELAYS);

/// A byte takes one tick of the engine's clock, so a packet's charge is its link time.
const BYTE_A_TICK: Rate = Rate(8_000_000_000);
/// Slots or packets between two updates of the progress bar.
const STRIDE: u64 = 1 << 20;

/// A length of time, with a unit or without.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Span {
    /// Slots, or mean packet times.
    Packets(f64),
    Time(Nanos),
    Never,
}

impl Span {
    pub fn is_whole_slots(self) -> bool {
        match self {
            Self::Packets(count) => count.fract() == 0.0,
            Self::Time(_) => false,
            Self::Never => true,
        }
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("never") {
            Ok(Self::Never)
        } else if text.parse::<f64>().is_ok() {
            number_in("a time in slots or packet times", text, 0.0..=1e6).map(Self::Packets)
        } else {
            text.parse().map(|Delay(time)| Self::Time(time))
        }
    }
}

/// How a run's ticks relate to the times that people give and get.
#[derive(Clone, Copy)]
pub(super) struct Clock {
    pub ticks_per_packet: f64,
    /// The ticks in a slot, or in a second.
    pub ticks_per_unit: f64,
}

impl Clock {
    /// Longer than any run, and small enough for the engine to add and multiply.
    const FOREVER: u64 = 1 << 60;

    fn ticks(self, span: Span) -> Nanos {
        let ticks = match span {
            Span::Packets(count) => count * self.ticks_per_packet,
            Span::Time(time) => crate::human::seconds(time) * self.ticks_per_unit,
            Span::Never => f64::INFINITY,
        };
        Nanos((ticks.round() as u64).min(Self::FOREVER))
    }
}

/// The scheduler under test.
#[derive(Clone, Debug)]
pub struct Queueing {
    pub discipline: Discipline,
    pub buffers: BufferRule,
    pub thresholds: Vec<u16>,
    pub m: u32,
    pub overflow: Excess,
    pub jump_after: Span,
    pub jump_probability: f64,
    /// One for each class.
    pub expire: Vec<Span>,
}

impl Queueing {
    pub(super) fn settings(&self, clock: Clock) -> Settings {
        let mut settings = Settings::new(&self.thresholds, self.m);
        (settings.discipline, settings.buffer_rule) = (self.discipline, self.buffers);
        settings.jump_after = clock.ticks(self.jump_after);
        settings.jump_chance = schedule::jump_chance(self.jump_probability);
        for (index, &limit) in self.expire.iter().enumerate() {
            settings.classes[Class::new(index)].overflow = self.overflow;
            if limit != Span::Never {
                // To the engine zero means no limit.
                settings.expire[index] = clock.ticks(limit).max(Nanos(1));
            }
        }
        settings.shape(BYTE_A_TICK);
        settings
    }
}

/// How long to run, and what to note.
#[derive(Clone, Copy)]
pub struct Measuring<'a> {
    /// Slots, or arrivals in continuous time.
    pub steps: u64,
    pub seed: u64,
    pub deadline: Span,
    /// The longest delay, in slots, whose chance is wanted.
    pub distribution: usize,
    pub progress: &'a ProgressBar,
}

pub(super) trait Experiment {
    fn advance(&mut self, steps: u64, engine: &mut Engine, tally: &mut Tally);
}

impl Measuring<'_> {
    /// Neighbouring packets have similar delays, but long batches of them hardly do, so the
    /// batches' scatter gives the confidence intervals.
    pub(super) fn measure(
        &self,
        mut experiment: impl Experiment,
        settings: &Settings,
        classes: usize,
        clock: Clock,
    ) -> Vec<ClassResult> {
        let mut engine = Engine::new(settings, self.seed);
        let mut tally = Tally::new(classes, clock.ticks(self.deadline), self.distribution);
        // The queue starts empty, which is not typical.
        experiment.advance(self.steps / 100, &mut engine, &mut tally);
        tally.restart(&engine.scheduler);
        for batch in 0..BATCHES {
            let mut left = (self.steps + batch) / BATCHES;
            while left > 0 {
                let steps = left.min(STRIDE);
                experiment.advance(steps, &mut engine, &mut tally);
                self.progress.inc(steps);
                left -= steps;
            }
            tally.close_batch(&engine.scheduler);
        }
        tally.classes.iter().map(|class| ClassResult::new(class, clock.ticks_per_unit)).collect()
    }
}
