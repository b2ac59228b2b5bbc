//! The real engine as the model's shaper. It marks as the qdisc does, a flow's next arrival.

use super::{Ecn, Packet, Shaper};
use crate::link::Link;
use scheduler_common::counters::Account;
use scheduler_common::layout::{OwedMark, OwedMarks};
use scheduler_common::settings::FlowMode;
use scheduler_common::{
    Bytes, Class, Departure, Host, Nanos, Pace, PacketInfo, Rate, SLOTS, Scheduler, Settings,
    Signal, classify,
};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

const DEFAULT: Class = Class::new(2);

pub struct Fsb {
    engine: Box<Scheduler>,
    marks: Box<OwedMarks>,
    slots: Vec<Option<Packet>>,
}

#[derive(Default)]
struct Marker {
    mark: Option<OwedMark>,
}

impl Host for Marker {
    fn random(&mut self) -> u32 {
        unreachable!("the default discipline throws no dice")
    }

    fn mark(&mut self, signal: Signal, account: Account) -> bool {
        self.mark = Some(OwedMark { signal, account });
        false
    }
}

impl Fsb {
    /// The default preset, whose `thresholds` on this link `fsb check` gives.
    pub fn new(link: Link, thresholds: &[u16]) -> Self {
        let mut settings = Settings::new(thresholds, 1);
        (settings.flows, settings.default_class) = (FlowMode::Fair, DEFAULT);
        for (class, part) in settings.classes.0.iter_mut().zip([4, 2]) {
            class.share = Pace::of(Rate(link.rate / part));
        }
        settings.shape(Rate(link.rate));
        let mut engine: Box<Scheduler> = bytemuck::zeroed_box();
        engine.clear();
        engine.configure(&settings, Nanos::ZERO, &mut Marker::default());
        Self { engine, marks: bytemuck::zeroed_box(), slots: vec![None; SLOTS] }
    }
}

fn nanos(time: Duration) -> Nanos {
    Nanos(time.as_nanos() as u64)
}

fn hash(number: usize) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(number)
}

impl Shaper for Fsb {
    fn enqueue(&mut self, mut packet: Packet, now: Duration) {
        let flow_hash = hash(packet.flow());
        if packet.ecn == Ecn::Capable && self.marks.owes(flow_hash as u32, nanos(now)) {
            self.marks.pay(flow_hash as u32);
            packet.ecn = Ecn::Marked;
        }
        let class = [46, 34, 0, 8].iter().position(|&dscp| dscp == packet.dscp);
        let info = PacketInfo {
            flow_hash,
            host_hash: hash(packet.host.into()) as u32,
            ecn: if packet.ecn == Ecn::Incapable {
                classify::Ecn::INCAPABLE
            } else {
                classify::Ecn::CLASSIC
            },
            ..PacketInfo::plain(class.map_or(DEFAULT, Class::new), Bytes(packet.bytes))
        };
        if let Some(slot) = self.engine.enqueue(&info, nanos(now)).queued {
            self.slots[slot.index()] = Some(packet);
        }
    }

    fn ready_at(&self) -> Option<Duration> {
        (self.engine.backlog() != 0).then(|| Duration::from_nanos(self.engine.link_free_at().0))
    }

    fn dequeue(&mut self, now: Duration) -> Option<Packet> {
        let mut marker = Marker::default();
        let Departure::Send(slot) = self.engine.dequeue(nanos(now), &mut marker) else {
            return None;
        };
        let packet = self.slots[slot.index()].take().expect("a queued packet");
        if let Some(mark) = marker.mark {
            self.marks.owe(hash(packet.flow()) as u32, mark, nanos(now));
        }
        Some(packet)
    }
}
