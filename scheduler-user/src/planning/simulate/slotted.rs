//! Slotted time: every packet takes one slot, and none leaves in the slot in which it came.
//!
//! A tick is a slot. A slot's arrivals are stamped with its end, and the next slot's departure
//! follows them at that same time, which is when the engine makes the late jumps.

use super::engine::Engine;
use super::experiment::{Clock, Experiment};
use super::slot_arrivals::{BLOCK, SlotArrivals};
use super::tally::Tally;
use super::{ClassResult, Measuring, Queueing};
use crate::planning::traffic::{Load, SlotLaw};
use scheduler_common::{Bytes, Class, Nanos, PacketInfo, SLOTS};

const CLOCK: Clock = Clock { ticks_per_packet: 1.0, ticks_per_unit: 1.0 };
/// Contents change slowly, so looking at every slot would add cost and little else.
const SAMPLE_EVERY: u64 = 64;

pub fn run(
    queueing: &Queueing,
    law: SlotLaw,
    loads: &[Load],
    measuring: &Measuring,
) -> Vec<ClassResult> {
    let experiment = Slotted {
        arrivals: SlotArrivals::new(law, loads, measuring.seed),
        queued: bytemuck::zeroed_box(),
        now: Nanos::ZERO,
    };
    measuring.measure(experiment, &queueing.settings(CLOCK), loads.len(), CLOCK)
}

#[derive(Clone, Copy, bytemuck::Zeroable)]
struct Queued {
    arrived: Nanos,
    class: Class,
}

struct Slotted {
    arrivals: SlotArrivals,
    queued: Box<[Queued; SLOTS]>,
    /// The time of the next departure.
    now: Nanos,
}

impl Experiment for Slotted {
    fn advance(&mut self, mut slots: u64, engine: &mut Engine, tally: &mut Tally) {
        tally.elapsed += slots as f64;
        while slots > 0 {
            let length = slots.min(BLOCK.into());
            self.run_block(length as u16, engine, tally);
            slots -= length;
        }
    }
}

impl Slotted {
    fn run_block(&mut self, slots: u16, engine: &mut Engine, tally: &mut Tally) {
        let (start, mut now) = (self.now, self.now);
        let mut arrivals = self.arrivals.draw(slots).iter();
        loop {
            let next = arrivals.next();
            let until = start + Nanos(next.map_or(slots, |arrival| arrival.slot).into());
            // Idle slots are skipped.
            while now < until && engine.scheduler.backlog() > 0 {
                if now.0.is_multiple_of(SAMPLE_EVERY) {
                    tally.sample_contents(&engine.scheduler, SAMPLE_EVERY);
                }
                if let Some(id) = engine.send(now) {
                    let Queued { arrived, class } = self.queued[id.index()];
                    tally.classes[class.index()].sent_after_slots(now.since(arrived).0 + 1);
                }
                now += Nanos(1);
            }
            now = until;
            let Some(class) = next.map(|arrival| arrival.class) else { break };
            if let Some(id) =
                engine.scheduler.enqueue(&PacketInfo::plain(class, Bytes(1)), now).queued
            {
                self.queued[id.index()] = Queued { arrived: now, class };
            }
        }
        self.now = now;
    }
}
