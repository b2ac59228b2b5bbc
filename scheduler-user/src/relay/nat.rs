//! Finds a flow's connection, for its mark and its host behind NAT.
//!
//! The relay asks over netlink, once for each flow, since its kernels may have no BTF.

use crate::kernel::netlink::Conntrack;
use scheduler_common::classify::{LinkLayer, Metadata, NO_PORT, PacketFacts, Tuple};
use scheduler_common::layout::{Connection, Direction};
use scheduler_common::{Bytes, Nanos};
use std::cell::RefCell;
use std::thread::JoinHandle;

const REMEMBERED_FLOWS: usize = 4096;
const KEEP_ANSWER: Nanos = Nanos::from_millis(5000);
/// A firewall may change a connection's mark at any time.
const KEEP_MARK: Nanos = Nanos::from_millis(250);
/// An incoming connection is unknown until its first packet has left our queue.
const KEEP_NO_ANSWER: Nanos = Nanos::from_millis(100);
/// Questions come no closer than this on average, so a storm of new flows cannot stall the relay.
const QUESTION_SPACING: Nanos = Nanos(200_000);
const QUESTION_BURST: Nanos = Nanos(256 * QUESTION_SPACING.0);
/// How often to look whether a firewall has begun to track connections.
const CHECK_EVERY: Nanos = Nanos::from_millis(100);

enum Socket {
    /// Nothing tracks connections now. It holds the time at which to look again.
    Unneeded(Nanos),
    /// Opening may load modules, for which packets must not wait.
    Opening(JoinHandle<Option<Conntrack>>),
    Open(Conntrack),
}

#[derive(Clone, Copy, Default)]
struct Answer {
    flow: u64,
    asked_at: Nanos,
    connection: Option<Connection>,
}

pub struct Nat {
    direction: Direction,
    socket: Socket,
    answers: Vec<Answer>,
    /// When the questions asked so far would have been asked at their average spacing.
    asked_until: Nanos,
}

impl Nat {
    pub fn new(direction: Direction) -> Self {
        let open = Conntrack::is_in_use().then(Conntrack::open).and_then(Result::ok);
        let socket = open.map_or(Socket::Unneeded(Nanos::ZERO), Socket::Open);
        Self { direction, socket, answers: Vec::new(), asked_until: Nanos::ZERO }
    }

    /// An answer that is younger than `keep` will do.
    fn connection(&mut self, tuple: &Tuple, now: Nanos, keep: Nanos) -> Option<Connection> {
        if tuple.source_port == NO_PORT {
            return None;
        }
        let incoming = self.direction == Direction::INGRESS;
        let conntrack = self.socket.ready(now)?;
        self.answers.resize(REMEMBERED_FLOWS, Answer::default());
        let flow = tuple.hash(0);
        let answer = &mut self.answers[flow as usize % REMEMBERED_FLOWS];
        let may_ask = self.asked_until <= now + QUESTION_BURST;
        let keep = if answer.connection.is_some() { keep } else { KEEP_NO_ANSWER };
        if (answer.flow != flow || answer.asked_at + keep <= now) && may_ask {
            self.asked_until = self.asked_until.max(now) + QUESTION_SPACING;
            let connection = conntrack.look_up(&if incoming { *tuple } else { tuple.reversed() });
            *answer = Answer { flow, asked_at: now, connection };
        }
        answer.connection.filter(|_| answer.flow == flow)
    }
}

impl Socket {
    fn ready(&mut self, now: Nanos) -> Option<&mut Conntrack> {
        let unneeded = || Self::Unneeded(now + CHECK_EVERY);
        *self = match std::mem::replace(self, unneeded()) {
            Self::Unneeded(until) if until > now => Self::Unneeded(until),
            Self::Unneeded(_) if !Conntrack::is_in_use() => unneeded(),
            Self::Unneeded(_) => {
                let thread = std::thread::Builder::new().spawn(|| Conntrack::open().ok());
                thread.map_or(unneeded(), Self::Opening)
            }
            Self::Opening(thread) if thread.is_finished() => {
                thread.join().ok().flatten().map_or(unneeded(), Self::Open)
            }
            other => other,
        };
        if let Self::Open(conntrack) = self { Some(conntrack) } else { None }
    }
}

/// A packet's facts, with the means to find its connection.
pub struct BehindNat<'a> {
    pub facts: PacketFacts,
    pub nat: &'a RefCell<Nat>,
    pub now: Nanos,
}

impl Metadata for BehindNat<'_> {
    fn link_layer(&self) -> LinkLayer {
        self.facts.link_layer
    }

    fn size(&self) -> Bytes {
        self.facts.size
    }

    fn segments(&self) -> u32 {
        self.facts.segments
    }

    fn mark(&self) -> u32 {
        self.facts.mark
    }

    fn priority(&self) -> u32 {
        self.facts.priority
    }

    fn vlan_tag(&self) -> Option<u16> {
        self.facts.vlan_tag
    }

    fn is_forwarded(&self) -> bool {
        self.facts.is_forwarded
    }

    fn senders_hash(&self) -> u16 {
        self.facts.senders_hash
    }

    fn look_behind_nat(&self, tuple: &Tuple, host: &mut [u32; 4]) {
        let connection = self.nat.borrow_mut().connection(tuple, self.now, KEEP_ANSWER);
        *host = connection.map_or(*host, |connection| connection.host);
    }

    fn connection_mark(&self, tuple: &Tuple) -> u32 {
        let connection = self.nat.borrow_mut().connection(tuple, self.now, KEEP_MARK);
        connection.map_or(0, |connection| connection.mark)
    }
}
