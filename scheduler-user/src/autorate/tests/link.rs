//! A simulated link: senders, the real engine, a deep buffer in each direction, and reflectors.

use super::senders::{Load, Transfer};
use crate::autorate::{Answer, Finding, Follower, Limits, Probe, ProbeKind, Seconds, Traffic};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use scheduler_common::layout::Direction;
use scheduler_common::settings::FlowMode;
use scheduler_common::{Bytes, Class, Departure, Nanos, PacketInfo, Rate, SLOTS};
use scheduler_common::{Scheduler, Settings};
use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;

const STEP: Seconds = 0.0005;
const PACKET: Bytes = Bytes(1514);
const PACKET_BITS: f64 = 8.0 * PACKET.0 as f64;
const MBIT: f64 = 1e6;
pub const OUT: usize = 0;
pub const IN: usize = 1;
const DIRECTIONS: [Direction; 2] = [Direction::EGRESS, Direction::INGRESS];

/// Something that changes with time.
pub type Course<T> = Box<dyn Fn(Seconds) -> T>;

pub fn always<T: Copy + 'static>(value: T) -> Course<T> {
    Box::new(move |_| value)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Conduct {
    Honest,
    EchoOnly,
    Dead,
    /// Its own path adds this much.
    Late(Seconds),
    /// Its own path adds anything up to this much.
    Jittery(Seconds),
    Lossy,
    StoppedClock,
    RandomClock,
    /// Its clock gains this part of the time.
    FastClock(f64),
    /// It is on our side of the bottleneck.
    Near,
}

pub struct Scene {
    pub length: Seconds,
    /// The least, the stated and the highest rate, in Mbit/s.
    pub limits: [f64; 3],
    /// Each direction's true rate, in Mbit/s. At zero the link holds its packets.
    pub capacity: [Course<f64>; 2],
    pub load: [Course<Load>; 2],
    /// Whether the link loses all that enters it.
    pub loses_all: Course<bool>,
    pub round_trip: Course<Seconds>,
    /// The most that the radio adds to a probe in each direction.
    pub jitter: Seconds,
    pub buffer_packets: usize,
    pub reflectors: Vec<Course<Conduct>>,
    pub seed: u64,
}

impl Default for Scene {
    fn default() -> Self {
        Self {
            length: 60.0,
            limits: [3.0, 12.0, 30.0],
            capacity: [always(20.0), always(20.0)],
            load: [always(Load::Idle), always(Load::Idle)],
            loses_all: always(false),
            round_trip: always(0.04),
            jitter: 0.0,
            buffer_packets: 1000,
            reflectors: (0..3).map(|_| always(Conduct::Honest)).collect(),
            seed: 1,
        }
    }
}

/// One direction at one of the follower's wakings. Rates are in Mbit/s, and amounts in Mbit.
#[derive(Clone, Copy)]
pub struct Moment {
    pub time: Seconds,
    pub rate: f64,
    /// At the bottleneck.
    pub queue: Seconds,
    pub delivered: f64,
    pub possible: f64,
}

pub struct Outcome {
    pub moments: [Vec<Moment>; 2],
    pub probes: Vec<Seconds>,
    pub findings: [Finding; 2],
}

impl Outcome {
    fn during(&self, side: usize, time: &Range<Seconds>) -> Vec<Moment> {
        self.moments[side].iter().filter(|it| time.contains(&it.time)).copied().collect()
    }

    /// The part of the link's capacity that was delivered.
    pub fn usage(&self, side: usize, time: &Range<Seconds>) -> f64 {
        let moments = self.during(side, time);
        let (first, last) = (moments[0], moments[moments.len() - 1]);
        (last.delivered - first.delivered) / (last.possible - first.possible)
    }

    fn quantile(
        &self,
        side: usize,
        time: &Range<Seconds>,
        part: f64,
        of: fn(&Moment) -> f64,
    ) -> f64 {
        let mut values: Vec<_> = self.during(side, time).iter().map(of).collect();
        values.sort_by(f64::total_cmp);
        values[((values.len() - 1) as f64 * part) as usize]
    }

    pub fn queue_p90(&self, side: usize, time: &Range<Seconds>) -> Seconds {
        self.quantile(side, time, 0.9, |it| it.queue)
    }

    /// The rate that was not exceeded for `part` of the time.
    pub fn rate(&self, side: usize, time: &Range<Seconds>, part: f64) -> f64 {
        self.quantile(side, time, part, |it| it.rate)
    }
}

#[derive(Clone, Copy)]
enum Packet {
    Data {
        flow: usize,
        number: u64,
    },
    Acknowledgment {
        flow: usize,
        number: u64,
    },
    /// A probe carries the reflector's timestamp, once it has one.
    Probe(Probe, Option<Seconds>),
}

impl Packet {
    fn bits(&self) -> f64 {
        match self {
            Self::Data { .. } => PACKET_BITS,
            // Receivers acknowledge every other packet.
            Self::Acknowledgment { .. } => 8.0 * 33.0,
            Self::Probe(..) => 8.0 * 54.0,
        }
    }
}

/// Our shaper for one direction, and the link's buffer.
struct Lane {
    engine: Box<Scheduler>,
    held: Vec<Packet>,
    rate: Rate,
    traffic: Traffic,
    buffer: VecDeque<Packet>,
    buffered_bits: f64,
    credit: f64,
    transfers: Vec<Transfer>,
    datagrams_due: f64,
    delivered: f64,
    possible: f64,
}

fn nanos(time: Seconds) -> Nanos {
    Nanos((time * 1e9) as u64)
}

impl Lane {
    fn new() -> Self {
        let mut engine: Box<Scheduler> = bytemuck::zeroed_box();
        engine.clear();
        Self {
            engine,
            held: vec![Packet::Data { flow: 0, number: 0 }; SLOTS],
            rate: Rate(0),
            traffic: Traffic::default(),
            buffer: VecDeque::new(),
            buffered_bits: 0.0,
            credit: 0.0,
            transfers: Vec::new(),
            datagrams_due: 0.0,
            delivered: 0.0,
            possible: 0.0,
        }
    }

    fn shape(&mut self, rate: Rate, round_trip: Seconds, now: Seconds) {
        if std::mem::replace(&mut self.rate, rate) != rate {
            let mut settings =
                Settings::new(&[(0.15 * rate.0 as f64 / PACKET_BITS) as u16 + 32], 1);
            settings.flows = FlowMode::Fair;
            settings.round_trip = settings.round_trip.max(nanos(round_trip));
            settings.shape(rate);
            self.engine.configure(&settings, nanos(now), &mut || 0);
        }
    }

    fn enqueue(&mut self, packet: Packet, now: Seconds) {
        let (flow, size) = match packet {
            Packet::Data { flow, .. } => (flow as u64 + 2, PACKET),
            _ => (1, Bytes(packet.bits() as u32 / 8)),
        };
        let flow_hash = flow.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let info = PacketInfo { flow_hash, ..PacketInfo::plain(Class::TOP, size) };
        self.traffic.arrived += packet.bits();
        if let Some(slot) = self.engine.enqueue(&info, nanos(now)).queued {
            self.held[slot.index()] = packet;
        }
    }

    fn dequeue(&mut self, now: Seconds) -> Option<Packet> {
        let Departure::Send(slot) = self.engine.dequeue(nanos(now), &mut || 0) else { return None };
        self.traffic.sent += self.held[slot.index()].bits();
        Some(self.held[slot.index()])
    }

    /// The next packet that the link has had the time for.
    fn cross(&mut self) -> Option<Packet> {
        let Some(packet) = self.buffer.pop_front_if(|it| it.bits() <= self.credit) else {
            self.credit *= f64::from(!self.buffer.is_empty());
            return None;
        };
        self.credit -= packet.bits();
        self.buffered_bits -= packet.bits();
        Some(packet)
    }

    fn new_packets(&mut self, load: Load, now: Seconds) -> Vec<Packet> {
        let count = if let Load::Transfers(count) = load { count } else { 0 };
        self.transfers.resize_with(count, || Transfer::new(now));
        let mut packets = Vec::new();
        for (flow, transfer) in self.transfers.iter_mut().enumerate() {
            let numbers = std::iter::from_fn(|| transfer.send(now));
            packets.extend(numbers.map(|number| Packet::Data { flow, number }));
        }
        if let Load::Datagrams(rate) = load {
            self.datagrams_due += rate * MBIT * STEP / PACKET_BITS;
            packets.resize(self.datagrams_due as usize, Packet::Data { flow: 1000, number: 0 });
            self.datagrams_due = self.datagrams_due.fract();
        }
        packets
    }
}

struct Simulation<'a> {
    scene: &'a Scene,
    lanes: [Lane; 2],
    /// What is on its way beyond the link, by when it is back at the link's far end.
    beyond: VecDeque<(Seconds, Packet)>,
    answers: Vec<Answer>,
    random: SmallRng,
    now: Seconds,
}

fn address(reflector: usize) -> IpAddr {
    Ipv4Addr::new(192, 0, 2, reflector as u8).into()
}

impl Simulation<'_> {
    fn enter_link(&mut self, side: usize, packet: Packet) {
        let lane = &mut self.lanes[side];
        let room = self.scene.buffer_packets as f64 * PACKET_BITS - lane.buffered_bits;
        if packet.bits() <= room && !(self.scene.loses_all)(self.now) {
            lane.buffered_bits += packet.bits();
            lane.buffer.push_back(packet);
        }
    }

    fn travel(&mut self, packet: Packet, extra: Seconds) {
        let back_at = self.now + (self.scene.round_trip)(self.now) + extra;
        self.beyond
            .insert(self.beyond.partition_point(|&(at, _)| at <= back_at), (back_at, packet));
    }

    fn conduct(&self, probe: &Probe) -> Conduct {
        let index = (0..).find(|&index| address(index) == probe.to).unwrap();
        self.scene.reflectors[index](self.now)
    }

    fn reflect(&mut self, probe: Probe) {
        let [mut out, back] = [(); 2].map(|()| self.scene.jitter * self.random.random::<f64>());
        let conduct = self.conduct(&probe);
        let wants_stamp = probe.kind == ProbeKind::Timestamp;
        match conduct {
            Conduct::Dead => return,
            Conduct::EchoOnly if wants_stamp => return,
            Conduct::Lossy if self.random.random() => return,
            Conduct::Late(by) => out += by,
            Conduct::Jittery(most) => out += most * self.random.random::<f64>(),
            _ => {}
        }
        let time = self.now + (self.scene.round_trip)(self.now) / 2.0 + out;
        let clock = match conduct {
            Conduct::StoppedClock => 0.0,
            Conduct::RandomClock => time + 0.2 * self.random.random::<f64>(),
            Conduct::FastClock(gain) => time * (1.0 + gain),
            // This one passes midnight during the scene.
            _ => (time * 1.000_05 + 86_370.000_3) % 86_400.0,
        };
        let stamp = wants_stamp.then(|| (clock * 1e3).floor() / 1e3);
        self.travel(Packet::Probe(probe, stamp), out + back);
    }

    fn send_probe(&mut self, probe: Probe) {
        if self.conduct(&probe) != Conduct::Near {
            return self.enter_link(OUT, Packet::Probe(probe, None));
        }
        let stamp = (probe.kind == ProbeKind::Timestamp).then_some(self.now);
        let received = self.now + 0.001;
        self.answers.push(Answer { from: probe.to, sequence: probe.sequence, received, stamp });
    }

    fn acknowledge(&mut self, side: usize, flow: usize, number: u64) {
        if let Some(transfer) = self.lanes[side].transfers.get_mut(flow) {
            transfer.acknowledge(number, self.now);
        }
    }

    /// Counts a packet of data as delivered, and gives its acknowledgment if it is due one.
    fn deliver(&mut self, side: usize, flow: usize, number: u64) -> Option<Packet> {
        self.lanes[side].delivered += PACKET_BITS / MBIT;
        (number != 0).then_some(Packet::Acknowledgment { flow, number })
    }

    fn step(&mut self) {
        let now = self.now;
        for side in [OUT, IN] {
            let capacity = (self.scene.capacity[side])(now) * STEP;
            let lane = &mut self.lanes[side];
            lane.credit += capacity * MBIT;
            lane.possible += capacity * f64::from(!(self.scene.loses_all)(now));
            for packet in lane.new_packets((self.scene.load[side])(now), now) {
                if side == OUT {
                    self.lanes[OUT].enqueue(packet, now)
                } else {
                    self.enter_link(IN, packet)
                }
            }
        }
        while let Some(packet) = self.lanes[OUT].dequeue(now) {
            self.enter_link(OUT, packet);
        }
        while let Some(packet) = self.lanes[OUT].cross() {
            match packet {
                Packet::Probe(probe, _) => self.reflect(probe),
                _ => self.travel(packet, 0.0),
            }
        }
        while let Some((_, packet)) = self.beyond.pop_front_if(|(at, _)| *at <= now) {
            match packet {
                Packet::Data { flow, number } => {
                    if let Some(acknowledgment) = self.deliver(OUT, flow, number) {
                        self.enter_link(IN, acknowledgment);
                    }
                }
                Packet::Acknowledgment { flow, number } => self.acknowledge(IN, flow, number),
                Packet::Probe(..) => self.enter_link(IN, packet),
            }
        }
        while let Some(packet) = self.lanes[IN].cross() {
            if let Packet::Probe(Probe { to: from, sequence, .. }, stamp) = packet {
                self.answers.push(Answer { from, sequence, received: now, stamp });
            } else {
                self.lanes[IN].enqueue(packet, now);
            }
        }
        while let Some(packet) = self.lanes[IN].dequeue(now) {
            match packet {
                Packet::Data { flow, number } => {
                    if let Some(acknowledgment) = self.deliver(IN, flow, number) {
                        self.lanes[OUT].enqueue(acknowledgment, now);
                    }
                }
                Packet::Acknowledgment { flow, number } => self.acknowledge(OUT, flow, number),
                Packet::Probe(..) => unreachable!("probes pass the queue"),
            }
        }
    }
}

impl Scene {
    pub fn play(&self) -> Outcome {
        let [min, start, max] = self.limits.map(|rate| Rate((rate * MBIT) as u64));
        let mut follower = Follower::new(0.0);
        follower.set_reflectors(&(0..self.reflectors.len()).map(address).collect::<Vec<_>>());
        for direction in DIRECTIONS {
            follower.set_limits(direction, Some(Limits { min, start, max, packet: PACKET }));
        }
        let mut simulation = Simulation {
            scene: self,
            lanes: [Lane::new(), Lane::new()],
            beyond: VecDeque::new(),
            answers: Vec::new(),
            random: SmallRng::seed_from_u64(self.seed),
            now: 0.0,
        };
        let (mut moments, mut probes, mut wake_at) = ([Vec::new(), Vec::new()], Vec::new(), 0.0);
        for now in (0..(self.length / STEP) as u64).map(|step| step as f64 * STEP) {
            simulation.now = now;
            if now >= wake_at {
                for (lane, direction) in simulation.lanes.iter().zip(DIRECTIONS) {
                    follower.count(now, direction, lane.traffic);
                }
                simulation.answers.drain(..).for_each(|answer| follower.answer(&answer));
                for probe in follower.act(now) {
                    probes.push(now);
                    simulation.send_probe(probe);
                }
                for (side, lane) in simulation.lanes.iter_mut().enumerate() {
                    lane.shape(
                        follower.rate(DIRECTIONS[side]).unwrap(),
                        (self.round_trip)(0.0),
                        now,
                    );
                    let ahead =
                        (0..10).map(|step| self.capacity[side](now + 0.01 * f64::from(step)));
                    let capacity = ahead.sum::<f64>() / 10.0;
                    moments[side].push(Moment {
                        time: now,
                        rate: lane.rate.0 as f64 / MBIT,
                        queue: lane.buffered_bits / MBIT / capacity.max(1e-3),
                        delivered: lane.delivered,
                        possible: lane.possible,
                    });
                }
                wake_at = now + follower.pause() + 0.001 * simulation.random.random::<f64>();
            }
            simulation.step();
        }
        let findings = DIRECTIONS.map(|direction| follower.finding(direction).unwrap());
        Outcome { moments, probes, findings }
    }
}
