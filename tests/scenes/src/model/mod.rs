//! A closed loop of model senders round a shaper, which plays a scene in a fraction of a second.
//!
//! The shaper is the only queue, and the whole round trip lies on the way back. It serves to search
//! widely and to weigh a rule. Figures for users come from a kernel.

mod cake;
mod fsb;
mod tcp;

pub use cake::Cake;
pub use fsb::Fsb;

use crate::random::Scene;
use crate::{Bursts, Kind, Measured, Source};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;
use tcp::{Ack, Connection};

const FULL: u32 = 1514;
/// The headers of a TCP segment with timestamps, from Ethernet's on.
const TCP_HEADERS: u32 = 66;
const UDP_HEADERS: u32 = 42;
/// The engine's clock does not start at zero.
const START: Duration = Duration::from_secs(100);
/// How long the last datagrams have to arrive.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
enum Ecn {
    Incapable,
    Capable,
    Marked,
}

#[derive(Clone, Copy)]
pub struct Packet {
    source: usize,
    /// A connection's number, or `None` for the source's datagrams.
    connection: Option<usize>,
    /// Its burst, or its place in the order of its connection's segments.
    number: u32,
    host: u8,
    dscp: u8,
    bytes: u32,
    ecn: Ecn,
}

impl Packet {
    /// A small number that no other flow has.
    fn flow(&self) -> usize {
        self.connection.map_or(2 * self.source, |number| 2 * number + 1)
    }
}

pub trait Shaper {
    fn enqueue(&mut self, packet: Packet, now: Duration);
    /// When it can next send, if it holds any packet.
    fn ready_at(&self) -> Option<Duration>;
    fn dequeue(&mut self, now: Duration) -> Option<Packet>;
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// A source sends a burst, opens connections or takes a sample.
    Act(usize),
    Acked(usize, Ack),
    /// One of a connection's timers may have run out.
    Timer(usize),
}

struct Actor {
    source: Source,
    random: SmallRng,
    /// When each burst or page load began, and how many of its packets or connections are missing.
    rounds: Vec<(Duration, u32)>,
    connections: Vec<usize>,
    samples: usize,
    measured: Measured,
}

struct Network<'a, S> {
    scene: &'a Scene,
    shaper: S,
    now: Duration,
    window: Range<Duration>,
    events: BinaryHeap<Reverse<(Duration, Event)>>,
    actors: Vec<Actor>,
    /// Each with its source, and when its timers are next looked at.
    connections: Vec<(Connection, usize, Duration)>,
}

/// What each of the scene's sources measures.
pub fn play(scene: &Scene, shaper: impl Shaper) -> Vec<Measured> {
    let actor = |(index, source)| Actor {
        source,
        random: SmallRng::seed_from_u64(index),
        rounds: Vec::new(),
        connections: Vec::new(),
        samples: 0,
        measured: Measured::default(),
    };
    let begins = START + scene.link.warm_up();
    let mut network = Network {
        scene,
        shaper,
        now: START,
        window: begins..begins + scene.link.length(),
        events: BinaryHeap::new(),
        actors: (0..).zip(scene.sources()).map(actor).collect(),
        connections: Vec::new(),
    };
    for (index, source) in scene.sources().iter().enumerate() {
        let phase = if let Kind::Bursts(it) = source.kind { it.phase } else { Duration::ZERO };
        network.schedule(START + phase, Event::Act(index));
    }
    network.run();
    network.actors.into_iter().map(|actor| actor.finish(&network.window)).collect()
}

impl<S: Shaper> Network<'_, S> {
    fn schedule(&mut self, time: Duration, event: Event) {
        if time < self.window.end {
            self.events.push(Reverse((time, event)));
        }
    }

    fn run(&mut self) {
        loop {
            let next = self.events.peek().map_or(self.window.end + GRACE, |it| it.0.0);
            if let Some(ready) = self.shaper.ready_at().filter(|&ready| ready <= next) {
                self.now = self.now.max(ready);
                if let Some(packet) = self.shaper.dequeue(self.now) {
                    self.deliver(packet);
                }
                continue;
            }
            let Some(Reverse((time, event))) = self.events.pop() else { return };
            self.now = time;
            match event {
                Event::Act(source) => self.act(source),
                Event::Acked(number, ack) => {
                    self.connections[number].0.acked(ack, time);
                    self.serve(number);
                }
                Event::Timer(number) => self.serve(number),
            }
        }
    }

    fn send(&mut self, source: usize, connection: Option<usize>, sent: tcp::Segment) {
        let Source { host, dscp, .. } = self.actors[source].source;
        let ecn = if self.scene.ecn && sent.may_be_marked { Ecn::Capable } else { Ecn::Incapable };
        let (number, bytes) = (sent.number, sent.bytes);
        self.shaper
            .enqueue(Packet { source, connection, number, host, dscp, bytes, ecn }, self.now);
    }

    fn act(&mut self, source: usize) {
        let (now, actor) = (self.now, &mut self.actors[source]);
        match actor.source.kind {
            Kind::Bursts(shape) => {
                let number = actor.rounds.len() as u32;
                actor.rounds.push((now, shape.packets_of(number)));
                let intervals = f64::from(number + 1) + actor.random.random_range(Bursts::JITTER);
                let next = START + shape.phase + shape.interval.mul_f64(intervals);
                self.schedule(next, Event::Act(source));
                let bytes = shape.bytes as u32;
                for _ in 0..shape.packets_of(number) {
                    self.send(source, None, tcp::Segment { number, bytes, may_be_marked: false });
                }
            }
            Kind::Transfers { count, .. } => {
                if actor.connections.len() < count {
                    self.dial(source, u64::MAX);
                } else if now >= self.window.start {
                    actor.samples += 1;
                    let connection = &self.connections[actor.connections[actor.samples % count]].0;
                    actor.measured.times.extend(connection.round_trip());
                }
                self.schedule(now + Kind::STEP, Event::Act(source));
            }
            Kind::Pages { connections, bytes } => {
                actor.rounds.push((now, connections as u32));
                (0..connections).for_each(|_| self.dial(source, bytes as u64));
            }
        }
    }

    fn dial(&mut self, source: usize, bytes: u64) {
        self.actors[source].connections.push(self.connections.len());
        self.connections.push((Connection::new(bytes), source, Duration::ZERO));
        self.serve(self.connections.len() - 1);
    }

    /// Lets both ends of a connection do what is due.
    fn serve(&mut self, number: usize) {
        let (now, source) = (self.now, self.connections[number].1);
        if let Some(ack) = self.connections[number].0.ack_due(now) {
            self.schedule(now + self.scene.link.round_trip, Event::Acked(number, ack));
        }
        while let Some(segment) = self.connections[number].0.next_segment(now) {
            self.send(source, Some(number), segment);
        }
        let (connection, _, armed) = &mut self.connections[number];
        if let Some(due) = connection.next_timer().filter(|due| *armed <= now || due < armed) {
            *armed = due;
            self.schedule(due, Event::Timer(number));
        }
    }

    fn deliver(&mut self, packet: Packet) {
        let (now, actor) = (self.now, &mut self.actors[packet.source]);
        let (payload, completes) = match packet.connection {
            None => (packet.bytes - UDP_HEADERS, Some(packet.number as usize)),
            Some(number) => {
                let connection = &mut self.connections[number].0;
                let payload = connection.receive(packet.number, packet.ecn == Ecn::Marked, now);
                let done = payload != 0 && connection.is_complete();
                (payload, done.then(|| actor.rounds.len() - 1))
            }
        };
        if self.window.contains(&now) {
            actor.measured.bytes += u64::from(payload);
        }
        if let Some((began, missing)) = completes.map(|round| &mut actor.rounds[round]) {
            *missing -= 1;
            let is_page = packet.connection.is_some();
            if *missing == 0 && self.window.contains(if is_page { &now } else { began }) {
                actor.measured.times.push(now - *began);
            }
            if *missing == 0 && is_page {
                let next = now + actor.random.random_range(Kind::PAUSE);
                self.schedule(next, Event::Act(packet.source));
            }
        }
        if let Some(number) = packet.connection.filter(|_| now < self.window.end) {
            self.serve(number);
        }
    }
}

impl Actor {
    fn finish(self, window: &Range<Duration>) -> Measured {
        let broken = self.rounds.iter().filter(|it| window.contains(&it.0) && it.1 != 0).count();
        Measured { broken: broken as u64, ..self.measured }
    }
}
