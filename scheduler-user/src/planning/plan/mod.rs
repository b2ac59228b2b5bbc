//! From a rate and delay targets to thresholds, with what each class can expect of them.

pub mod file;

use crate::config::{
    ClassSpec, Delay, Factor, LinkOverhead, LinkRate, List, Mistake, Policy, Size, Threshold,
};
use crate::human;
use crate::planning::models::nominal;
use crate::planning::models::overflow::{NestedQueue, Variability};
use crate::planning::traffic::{Load, SizeLaw};
use crate::schedule::{LinkFacts, Schedule};
use anyhow::{Result, bail};
use scheduler_common::layout::Direction;
use scheduler_common::wire::ETHERNET_HEADER;
use scheduler_common::{Class, MAX_THRESHOLD, Nanos, Rate};

/// The largest m that is tried. Beyond it promotions add under 1% to any buffer's load.
const MAX_TRIED: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Formula {
    /// The largest thresholds whose proven bounds meet the delays
    Proven,
    /// The FSB paper's larger thresholds, which guarantee nothing
    Paper,
}

pub struct Request<'a> {
    pub rate: Rate,
    pub link: Option<&'a LinkOverhead>,
    pub max_packet: Size,
    pub delays: &'a [Delay],
    pub formula: Formula,
    /// One for each delay.
    pub loads: &'a [Load],
    pub sizes: SizeLaw,
}

pub struct Plan {
    pub m: u32,
    pub classes: Vec<PlannedClass>,
}

pub struct PlannedClass {
    /// What `fsb attach` calls it, given only thresholds.
    pub name: String,
    pub target: Nanos,
    pub bound: Option<Nanos>,
    pub nominal: Nanos,
    pub queue: NestedQueue,
}

impl Plan {
    fn worst_overflow(&self) -> f64 {
        let overflow = |class: &PlannedClass| class.queue.diffusion(Variability::LongRun);
        self.classes.iter().map(overflow).fold(0.0, f64::max)
    }
}

impl Request<'_> {
    /// The plan whose worst class overflows least; of equals, the one with the least m.
    pub fn best(&self) -> Result<Plan> {
        // A larger m only lengthens the delays, so what fails at 1 fails at all.
        let first = self.plan(1)?;
        let others = (2..=MAX_TRIED).map_while(|m| self.plan(m).ok());
        Ok(others.fold(first, |best, plan| {
            if plan.worst_overflow() < best.worst_overflow() { plan } else { best }
        }))
    }

    pub fn plan(&self, m: u32) -> Result<Plan> {
        // The engine counts whole bytes. With bits for bytes on a link eight times as fast, a size
        // such as 1500bit takes exactly its time. Link overheads are in bytes, so they round it up.
        let scale =
            if self.max_packet.bits.is_multiple_of(8) || self.link.is_some() { 1 } else { 8 };
        let charge = self.schedule(m, scale, with_thresholds(&[1]))?.settings.max_charge;
        let packet_nanos = f64::from(charge.0) * 8e9 / (self.rate.0 * scale) as f64;
        let thresholds = match self.formula {
            Formula::Proven => self.proven(m, scale).or_else(|_| self.proven(m, 1))?,
            Formula::Paper => self.paper(m, packet_nanos)?,
        };
        let schedule = self.schedule(m, scale, with_thresholds(&thresholds))?;
        let nominal = nominal::delays(&thresholds, m);
        let queues = NestedQueue::all(self.loads, &thresholds, m, self.sizes);
        let class = |(index, queue): (usize, NestedQueue)| PlannedClass {
            name: schedule.names[index].clone(),
            target: self.delays[index].0,
            bound: schedule.settings.delay_bound(Class::new(index)),
            nominal: Nanos((nominal[index] * packet_nanos).round() as u64),
            queue,
        };
        Ok(Plan { m, classes: queues.into_iter().enumerate().map(class).collect() })
    }

    fn proven(&self, m: u32, scale: u64) -> Result<Vec<u32>, Mistake> {
        let class = |(index, &delay)| ClassSpec {
            name: format!("class {index}"),
            delay: Some(delay),
            ..ClassSpec::default()
        };
        let classes = Some(self.delays.iter().enumerate().map(class).collect());
        let schedule = self.schedule(m, scale, Policy { classes, ..Policy::default() })?;
        Ok(schedule.settings.in_use().iter().map(|class| class.threshold.into()).collect())
    }

    fn paper(&self, m: u32, packet_nanos: f64) -> Result<Vec<u32>> {
        let delays: Vec<_> =
            self.delays.iter().map(|delay| delay.0.0 as f64 / packet_nanos).collect();
        let thresholds = nominal::thresholds(&delays, m);
        let mut above = 0.0;
        for (class, &threshold) in thresholds.iter().enumerate() {
            if threshold <= above {
                bail!(
                    "class {class}'s delay leaves it no room of its own, as a packet takes {} at {}; \
                     raise the delay or the rate",
                    human::duration(Nanos(packet_nanos as u64)),
                    human::rate(self.rate)
                );
            } else if threshold > MAX_THRESHOLD.into() {
                bail!(
                    "the paper's formula gives class {class} a threshold of {threshold}, and the \
                     queue holds {MAX_THRESHOLD} packets; lower the delay, or use --formula proven"
                );
            }
            above = threshold;
        }
        Ok(thresholds.into_iter().map(|threshold| threshold as u32).collect())
    }

    fn schedule(&self, m: u32, scale: u64, classes: Policy) -> Result<Schedule, Mistake> {
        let policy = Policy {
            rate: Some(LinkRate(Some(Rate(self.rate.0 * scale)))),
            link: self.link.cloned(),
            m: Some(Factor(m)),
            ..classes
        };
        let mtu = Size { bits: self.max_packet.bits * scale }.bytes().0 - ETHERNET_HEADER;
        Schedule::new(&policy, &LinkFacts { mtu, ..LinkFacts::default() }, Direction::EGRESS)
    }
}

fn with_thresholds(thresholds: &[u32]) -> Policy {
    let thresholds = List(thresholds.iter().copied().map(Threshold).collect());
    Policy { thresholds: Some(thresholds), ..Policy::default() }
}
