//! Drives the engine as its callers do, keeping a number for each queued packet.

use proptest::test_runner::{Config, RngSeed};
use scheduler_common::counters::{Account, ClassCounters, DropReason};
use scheduler_common::{
    Bytes, Class, Departure, Host, Nanos, PacketInfo, SLOTS, Scheduler, Settings, Signal, SlotId,
};

pub const FULL: Bytes = Bytes(1514);

/// Seeded, so that every run tries the same cases.
pub fn cases(count: u32) -> Config {
    Config {
        cases: count,
        rng_seed: RngSeed::Fixed(2016),
        failure_persistence: None,
        ..Config::default()
    }
}

/// A small generator, of which the engine and a model can each have a copy.
#[derive(Clone, Default)]
pub struct Dice {
    state: u64,
    /// The packets that the engine has had it mark.
    pub marks: u64,
    freed: Vec<SlotId>,
}

impl Host for Dice {
    fn random(&mut self) -> u32 {
        self.state = self
            .state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        (self.state >> 32) as u32
    }

    fn free(&mut self, slot: SlotId) {
        self.freed.push(slot);
    }

    fn mark(&mut self, _: Signal, _: Account) -> bool {
        self.marks += 1;
        true
    }
}

pub struct Rig {
    pub engine: Box<Scheduler>,
    pub now: Nanos,
    pub dice: Dice,
    /// The packets dropped after they were queued.
    pub evicted: Vec<u32>,
    packets: Vec<Option<u32>>,
    count: u32,
}

impl Rig {
    pub fn new(settings: &Settings) -> Self {
        let mut engine: Box<Scheduler> = bytemuck::zeroed_box();
        engine.clear();
        let mut rig = Self {
            engine,
            now: Nanos::from_millis(1000),
            dice: Dice::default(),
            evicted: Vec::new(),
            packets: vec![None; SLOTS],
            count: 0,
        };
        rig.configure(settings);
        rig
    }

    pub fn configure(&mut self, settings: &Settings) {
        let mut settings = *settings;
        settings.derive();
        self.engine.configure(&settings, self.now, &mut self.dice);
    }

    /// Packets are numbered from zero as they arrive. Returns the number if it was queued.
    pub fn offer(&mut self, info: &PacketInfo) -> Option<u32> {
        let (arrival, number) = (self.engine.enqueue(info, self.now), self.count);
        self.count += 1;
        if let Some(replaced) = self.packets[arrival.queued?.index()].replace(number) {
            assert_ne!(info.ack.signature, 0, "the slot was in use");
            self.evicted.push(replaced);
        }
        if let Some(slot) = arrival.pushed_out {
            self.evicted.push(self.packets[slot.index()].take().expect("a queued packet"));
        }
        Some(number)
    }

    pub fn arrive(&mut self, class: usize) -> Option<u32> {
        self.offer(&PacketInfo::plain(Class::new(class), FULL))
    }

    /// The packet that leaves now, if one does.
    pub fn dequeue(&mut self) -> Option<u32> {
        let departure = self.engine.dequeue(self.now, &mut self.dice);
        for slot in self.dice.freed.drain(..) {
            self.evicted.push(self.packets[slot.index()].take().expect("a queued packet"));
        }
        let Departure::Send(slot) = departure else { return None };
        Some(self.packets[slot.index()].take().expect("a queued packet"))
    }

    /// Moves the clock to `time`, and returns what leaves on the way, with when.
    pub fn run_until(&mut self, time: Nanos) -> Vec<(u32, Nanos)> {
        let mut sent = Vec::new();
        while self.engine.backlog() != 0 && self.engine.link_free_at() <= time {
            self.now = self.now.max(self.engine.link_free_at());
            sent.extend(self.dequeue().map(|number| (number, self.now)));
        }
        self.now = time;
        sent
    }

    pub fn drain(&mut self) -> Vec<u32> {
        let mut sent = Vec::new();
        while self.engine.backlog() != 0 {
            self.now = self.now.max(self.engine.link_free_at());
            sent.extend(self.dequeue());
        }
        sent
    }

    /// Drops every packet, and returns how many there were.
    pub fn discard_all(&mut self) -> usize {
        self.engine.discard_all(&mut self.dice);
        self.dice.freed.drain(..).map(|slot| self.packets[slot.index()] = None).count()
    }

    pub fn counters(&self, class: usize) -> &ClassCounters {
        &self.engine.counters.accounts[class]
    }

    pub fn total(&self, counter: impl Fn(&ClassCounters) -> u64) -> u64 {
        self.engine.counters.accounts.iter().map(counter).sum()
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.total(|class| class.drops[reason as usize])
    }
}
