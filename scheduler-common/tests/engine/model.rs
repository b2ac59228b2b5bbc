//! The scheduling rules in the plainest form, sharing no code with the engine.

use crate::rig::Dice;
use scheduler_common::Host;
use scheduler_common::settings::{BufferRule, Discipline};
use std::collections::VecDeque;

#[derive(Clone, Debug)]
pub struct Rules {
    pub discipline: Discipline,
    pub buffer_rule: BufferRule,
    pub thresholds: Vec<usize>,
    pub prices: Vec<usize>,
    pub drops_on_overflow: Vec<bool>,
    pub jump_after: u64,
    pub jump_chance: u64,
}

struct Packet {
    number: u32,
    class: usize,
    /// When it has waited long enough to leave its buffer under `pj`.
    jumps_at: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    pub sent: u64,
    pub dropped: u64,
    pub overflows: u64,
    pub push_outs: u64,
    pub promotions: u64,
}

pub struct Model {
    rules: Rules,
    buffers: Vec<VecDeque<Packet>>,
    credits: Vec<usize>,
    /// The buffers' lengths when the slot began, and which have had an arrival since.
    at_slot_start: Vec<usize>,
    had_arrival: Vec<bool>,
    dice: Dice,
    pub tallies: Vec<Tally>,
    pub evicted: Vec<u32>,
}

impl Model {
    pub fn new(rules: Rules, dice: Dice) -> Self {
        let count = rules.thresholds.len();
        Self {
            rules,
            buffers: (0..count).map(|_| VecDeque::new()).collect(),
            credits: vec![0; count],
            at_slot_start: vec![0; count],
            had_arrival: vec![false; count],
            dice,
            tallies: vec![Tally::default(); count],
            evicted: Vec::new(),
        }
    }

    fn q(&self, i: usize) -> usize {
        self.buffers[..=i].iter().map(VecDeque::len).sum()
    }

    fn take_last(&mut self, i: usize) -> Packet {
        self.buffers[..=i].iter_mut().rev().find_map(VecDeque::pop_back).unwrap()
    }

    fn promote(&mut self, j: usize) {
        if let Some(mut packet) = self.buffers[j].pop_front() {
            packet.jumps_at += self.rules.jump_after;
            self.buffers[j - 1].push_back(packet);
            self.tallies[j].promotions += 1;
        }
    }

    fn admitting_buffer(&mut self, class: usize) -> Option<usize> {
        let (k, last) = (self.rules.thresholds.clone(), self.buffers.len() - 1);
        let fifo = self.rules.discipline == Discipline::Fifo;
        let room = match self.rules.buffer_rule {
            BufferRule::Nested if !fifo => {
                let furthest = if self.rules.drops_on_overflow[class] { class } else { last };
                let admitting = (class..=furthest).find(|&b| self.q(b) < k[b]);
                (class..admitting.unwrap_or(furthest + 1))
                    .for_each(|b| self.tallies[b].overflows += 1);
                return admitting;
            }
            BufferRule::Nested => self.q(last) < k[last],
            BufferRule::Shared => self.q(last) < k[last] || !fifo && self.q(class) < self.q(last),
            BufferRule::Partial => self.q(last) < k[class],
            BufferRule::Separate => {
                self.buffers[class].len() < k[class] - class.checked_sub(1).map_or(0, |i| k[i])
            }
        };
        self.tallies[class].overflows += u64::from(!room);
        room.then_some(if fifo { last } else { class })
    }

    /// Returns whether the packet was queued.
    pub fn arrive(&mut self, number: u32, class: usize, now: u64) -> bool {
        let (k, last) = (self.rules.thresholds.clone(), self.buffers.len() - 1);
        if self.q(last) == 0 {
            self.at_slot_start.fill(0);
        }
        let Some(b) = self.admitting_buffer(class) else {
            self.tallies[class].dropped += 1;
            return false;
        };
        self.buffers[b].push_back(Packet { number, class, jumps_at: now + self.rules.jump_after });
        self.had_arrival[b] = true;

        let strict = self.rules.discipline == Discipline::FsbStrict;
        for (j, &threshold) in k.iter().enumerate().take(last).skip(b + 1) {
            if strict && self.q(j) > threshold {
                let packet = self.take_last(j);
                self.buffers[j + 1].push_front(packet);
                self.tallies[j].push_outs += 1;
            }
        }
        if self.q(last) > k[last] && self.rules.buffer_rule != BufferRule::Separate {
            let packet = self.take_last(last);
            self.tallies[last].push_outs += 1;
            self.tallies[packet.class].dropped += 1;
            self.evicted.push(packet.number);
        }
        if strict || self.rules.discipline == Discipline::Fsb {
            for j in b + 1..=last {
                self.credits[j] = (self.credits[j] + 1) % self.rules.prices[j];
                if self.credits[j] == 0 && !(strict && self.q(j - 1) >= k[j - 1]) {
                    self.promote(j);
                }
            }
        }
        true
    }

    fn higher_was_served(&self, j: usize) -> bool {
        self.at_slot_start[..j].iter().sum::<usize>() > 0
    }

    fn jump_late(&mut self, now: u64) {
        let lower = 1..self.buffers.len();
        let overdue = |model: &Self, j: usize| {
            model.buffers[j].front().is_some_and(|packet| packet.jumps_at <= now)
        };
        while let Some(j) =
            lower.clone().find(|&j| self.rules.discipline == Discipline::Pj && overdue(self, j))
        {
            self.promote(j);
        }
        for j in lower {
            let (waiting, contended) =
                (self.buffers[j].len(), self.higher_was_served(j) && self.had_arrival[j]);
            let jumpers = match self.rules.discipline {
                Discipline::Mbp
                    if waiting > 0 && u64::from(self.dice.random()) < self.rules.jump_chance =>
                {
                    waiting
                }
                Discipline::Jia1 if contended && self.at_slot_start[j] > 0 => 1,
                Discipline::Jia2 if contended => 1,
                _ => 0,
            };
            (0..jumpers).for_each(|_| self.promote(j));
        }
    }

    pub fn dequeue(&mut self, now: u64) -> Option<u32> {
        self.jump_late(now);
        self.at_slot_start = self.buffers.iter().map(VecDeque::len).collect();
        self.had_arrival.fill(false);
        let packet = self.buffers.iter_mut().find_map(VecDeque::pop_front)?;
        for j in 1..self.buffers.len() {
            if self.rules.discipline == Discipline::Jos
                && self.higher_was_served(j)
                && self.at_slot_start[j] > 0
            {
                self.promote(j);
            }
        }
        self.tallies[packet.class].sent += 1;
        Some(packet.number)
    }
}
