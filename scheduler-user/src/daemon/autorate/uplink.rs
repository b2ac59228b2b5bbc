//! One interface: joins its attachments and its prober to a [`Follower`].

use super::Assignment;
use super::prober::Prober;
use crate::attachment::Steering;
use crate::autorate::{Activity, Follower, Seconds};
use anyhow::Result;
use scheduler_common::layout::Direction;
use std::collections::HashSet;
use std::time::{Duration, Instant};

/// How often readers get new findings.
const REPORT_EVERY: Seconds = 0.5;

pub struct Uplink {
    name: String,
    identifier: u16,
    attachments: Vec<Steering>,
    prober: Prober,
    follower: Follower,
    /// Whether the follower's limits and reflectors are out of date.
    changed: bool,
    due: Instant,
    report_due: Seconds,
    unanswered: bool,
    /// Each is logged once, as a fault may come back twenty times a second.
    complaints: HashSet<String>,
}

impl Uplink {
    pub fn new(device: u32, identifier: u16) -> Self {
        let prober = Prober::new(device, identifier);
        Self {
            name: String::new(),
            identifier,
            attachments: Vec::new(),
            follower: Follower::new(prober.now()),
            prober,
            changed: true,
            due: Instant::now(),
            report_due: 0.0,
            unanswered: false,
            complaints: HashSet::new(),
        }
    }

    /// An attachment that replaces another carries on at the rate that was found.
    pub fn assign(&mut self, Assignment { name, attachments, .. }: Assignment) {
        (self.name, self.changed) = (name, true);
        let mut earlier = std::mem::take(&mut self.attachments);
        for id in attachments {
            let known = earlier.extract_if(.., |it| it.id() == id).next();
            match known.map_or_else(|| Steering::open(id), Ok) {
                Ok(steering) => {
                    steering.claim(self.identifier);
                    self.attachments.push(steering);
                }
                Err(error) => self.complain(Err(error)),
            }
        }
    }

    pub fn release(mut self) {
        for steering in std::mem::take(&mut self.attachments) {
            self.complain(steering.release(self.identifier));
        }
    }

    fn complain(&mut self, result: Result<()>) {
        if let Err(error) = result
            && self.complaints.insert(format!("{error:#}"))
        {
            log::warn!("{}: autorate: {error:#}", self.name);
        }
    }

    /// Returns when it is due next.
    pub fn act_if_due(&mut self) -> Instant {
        if Instant::now() >= self.due {
            self.take_up_changes();
            self.act();
            self.due = Instant::now() + Duration::from_secs_f64(self.follower.pause());
        }
        self.due
    }

    fn take_up_changes(&mut self) {
        for index in 0..self.attachments.len() {
            let refreshed = self.attachments[index].refresh();
            self.changed |= !matches!(refreshed, Ok(false));
            self.complain(refreshed.map(drop));
        }
        if !std::mem::take(&mut self.changed) {
            return;
        }
        for direction in [Direction::EGRESS, Direction::INGRESS] {
            let steering = self.attachments.iter().find(|it| it.direction() == direction);
            let limits = steering.and_then(Steering::limits);
            match (self.follower.rate(direction), limits) {
                (None, Some(_)) => {
                    log::info!("{} {direction}: following the link's rate", self.name)
                }
                (Some(_), None) => log::info!("{} {direction}: the rate is fixed now", self.name),
                _ => {}
            }
            self.follower.set_limits(direction, limits);
        }
        let mut reflectors: Vec<_> =
            self.attachments.iter().flat_map(Steering::reflectors).collect();
        let mut seen = HashSet::new();
        reflectors.retain(|&address| seen.insert(address));
        self.follower.set_reflectors(&reflectors);
        self.report_due = 0.0;
    }

    fn act(&mut self) {
        // The counters are read after the answers, so that they cover the time of each.
        let (answers, now) = (self.prober.answers(), self.prober.now());
        for steering in &mut self.attachments {
            self.follower.count(now, steering.direction(), steering.traffic());
        }
        answers.iter().for_each(|answer| self.follower.answer(answer));
        for probe in self.follower.act(self.prober.now()) {
            let sent = self.prober.send(&probe);
            self.complain(sent);
        }
        for index in 0..self.attachments.len() {
            let steering = &mut self.attachments[index];
            let rate = self.follower.rate(steering.direction());
            let set = rate.map_or(Ok(()), |rate| steering.set_rate(rate));
            self.complain(set);
        }
        if now >= self.report_due {
            self.report_due = now + REPORT_EVERY;
            self.report();
        }
    }

    fn report(&mut self) {
        let mut unanswered = None;
        for index in 0..self.attachments.len() {
            let steering = &self.attachments[index];
            if let Some(finding) = self.follower.finding(steering.direction()) {
                self.complain(steering.report(&finding));
                unanswered = Some(finding.activity == Activity::Unanswered);
            }
        }
        match (self.unanswered, unanswered) {
            (false, Some(true)) => {
                log::warn!("{}: no reflector answers, so the rate is the stated one", self.name);
            }
            (true, Some(false)) => log::info!("{}: a reflector answers again", self.name),
            _ => {}
        }
        self.unanswered = unanswered.unwrap_or(false);
    }
}
