//! TCP flows that send as fast as they can.

use super::connections::Connections;
use super::tcp_options::info;
use super::{Actor, Kind, Measured, Site};
use std::ops::Range;
use std::os::fd::RawFd;
use std::time::Duration;

pub(super) struct Transfers<'a> {
    connections: Connections<'a>,
    unopened: usize,
    due: Duration,
    /// The bytes received and the segments resent when the warm-up ended.
    before: Option<(u64, u64)>,
    turn: usize,
    round_trips: Vec<Duration>,
    measured: Measured,
}

impl<'a> Transfers<'a> {
    pub fn open(site: Site<'a>, count: usize, congestion_control: &'static str) -> Self {
        Self {
            connections: Connections::listen(site, congestion_control, usize::MAX),
            unopened: count,
            due: Duration::ZERO,
            before: None,
            turn: 0,
            round_trips: Vec::new(),
            measured: Measured::default(),
        }
    }

    fn totals(&mut self) -> (u64, u64) {
        self.connections.read_all();
        let resent = self.connections.senders().map(|it| u64::from(info(it).tcpi_total_retrans));
        (self.connections.received, resent.sum())
    }
}

impl Actor for Transfers<'_> {
    fn due(&self) -> Duration {
        self.due
    }

    fn act(&mut self, now: Duration, window: &Range<Duration>) {
        self.due = now + Kind::STEP;
        if self.unopened > 0 {
            self.unopened -= 1;
            self.connections.dial();
        } else if now < window.start {
            self.due = window.start;
        } else if self.before.is_none() {
            self.before = Some(self.totals());
        } else {
            self.turn = (self.turn + 1) % self.connections.senders().count().max(1);
            let micros = self.connections.senders().nth(self.turn).map(|it| info(it).tcpi_rtt);
            // A flow that is still connecting has none.
            let known = micros.filter(|&micros| micros > 0);
            self.round_trips.extend(known.map(|micros| Duration::from_micros(micros.into())));
        }
    }

    fn ready(&mut self, socket: RawFd, _: &Range<Duration>) {
        self.connections.serve(socket);
    }

    fn stop(&mut self, _: &Range<Duration>) {
        let (before, after) = (self.before.expect("the warm-up has ended"), self.totals());
        self.measured =
            Measured { lost: after.1 - before.1, ..self.connections.measured(after.0 - before.0) };
        self.connections.abort();
    }

    fn finish(self: Box<Self>, _: &Range<Duration>) -> Measured {
        Measured { times: self.round_trips, ..self.measured }
    }
}
