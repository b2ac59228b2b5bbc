//! Page loads, each timed from its first SYN to its last byte.

use super::connections::Connections;
use super::{Actor, Kind, Measured, Site};
use crate::quantile;
use crate::wire::wall_clock;
use rand::Rng;
use std::ops::Range;
use std::os::fd::RawFd;
use std::time::Duration;

pub(super) struct Pages<'a> {
    connections: Connections<'a>,
    parallel: usize,
    /// When the load under way began.
    began: Option<Duration>,
    due: Duration,
    /// The bytes received before the first load that counts.
    before: Option<u64>,
    load_times: Vec<Duration>,
}

impl<'a> Pages<'a> {
    pub fn open(site: Site<'a>, parallel: usize, bytes: usize) -> Self {
        Self {
            connections: Connections::listen(site, "cubic", bytes),
            parallel,
            began: None,
            due: Duration::ZERO,
            before: None,
            load_times: Vec::new(),
        }
    }
}

impl Actor for Pages<'_> {
    fn due(&self) -> Duration {
        self.due
    }

    fn act(&mut self, now: Duration, window: &Range<Duration>) {
        if window.contains(&now) {
            self.before.get_or_insert(self.connections.received);
        }
        (self.began, self.due, self.connections.completed) = (Some(now), Duration::MAX, 0);
        (0..self.parallel).for_each(|_| self.connections.dial());
    }

    fn ready(&mut self, socket: RawFd, window: &Range<Duration>) {
        self.connections.serve(socket);
        if let Some(began) = self.began.take_if(|_| self.connections.completed == self.parallel) {
            let now = wall_clock();
            self.load_times.extend(window.contains(&now).then(|| now - began));
            self.due = now + self.connections.site.random.random_range(Kind::PAUSE);
        }
    }

    fn stop(&mut self, window: &Range<Duration>) {
        // A load that hangs must not go unseen, so one that is already slow counts as it stands.
        let so_far = self.began.map(|began| window.end.saturating_sub(began));
        if so_far > quantile(&self.load_times, 0.5) {
            self.load_times.extend(so_far);
        }
        self.connections.read_all();
        self.connections.abort();
    }

    fn finish(self: Box<Self>, _: &Range<Duration>) -> Measured {
        let bytes = self.before.map_or(0, |before| self.connections.received - before);
        Measured { times: self.load_times, ..self.connections.measured(bytes) }
    }
}
