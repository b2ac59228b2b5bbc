//! Both directions of one link, and the probes that serve them.
//!
//! At each waking its caller gives it the [traffic](Follower::count), then the
//! [answers](Follower::answer) that have come, and then lets it [act](Follower::act).

use super::controller::{Blame, Controller, Limits, Verdict};
use super::panel::{Answer, Leg, Panel, Probe, Sample};
use super::{Advice, Seconds, Standing, Traffic};
use scheduler_common::Rate;
use scheduler_common::layout::Direction;
use std::net::IpAddr;

/// The time between probes on a busy link. It is longer where four packets take longer.
const BUSY_PACE: Seconds = 0.05;
const SLOWEST_BUSY_PACE: Seconds = 0.5;
const IDLE_PACE: Seconds = 3.0;
/// How often an idle link's counters are read, to notice traffic.
const IDLE_GLANCE: Seconds = 0.2;
/// Probes keep their pace for this long after the start, and after the last traffic.
const LINGER: Seconds = 2.0;
/// The longest that one direction climbs while the other waits.
const TURN: Seconds = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Following,
    Idle,
    /// No reflector answers, so the rate is the stated one.
    Unanswered,
}

impl Activity {
    pub const ALL: [Self; 3] = [Self::Following, Self::Idle, Self::Unanswered];

    pub fn name(self) -> &'static str {
        match self {
            Self::Following => "following",
            Self::Idle => "idle",
            Self::Unanswered => "unanswered",
        }
    }
}

/// What is known of one direction.
#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    pub activity: Activity,
    /// What the path beyond us adds to its least delay.
    pub delay: Option<Seconds>,
    pub advice: Option<Advice>,
    pub reflectors: Vec<Standing>,
}

pub struct Follower {
    panel: Panel,
    /// Egress and ingress.
    controllers: [Option<Controller>; 2],
    acted_at: Seconds,
    probed_at: Seconds,
    busy_until: Seconds,
    /// Whether the last vote told the directions apart. If not, they climb in turns, so that a new
    /// queue has one likely cause.
    one_way: bool,
    turn: usize,
    turn_ends: Seconds,
}

fn side(direction: Direction) -> usize {
    usize::from(direction == Direction::INGRESS)
}

impl Follower {
    pub fn new(now: Seconds) -> Self {
        Self {
            panel: Panel::new(&[]),
            controllers: [None, None],
            acted_at: now,
            probed_at: Seconds::NEG_INFINITY,
            busy_until: now,
            one_way: false,
            turn: 0,
            turn_ends: now,
        }
    }

    /// Keeps what it has learned unless they are other reflectors than before.
    pub fn set_reflectors(&mut self, addresses: &[IpAddr]) {
        if !self.panel.addresses().eq(addresses.iter().copied()) {
            self.panel = Panel::new(addresses);
            self.busy_until = self.acted_at + LINGER;
        }
    }

    /// Begins or ends following a direction. With the same limits as before, it carries on.
    pub fn set_limits(&mut self, direction: Direction, limits: Option<Limits>) {
        let controller = &mut self.controllers[side(direction)];
        if controller.as_ref().map(Controller::limits) != limits {
            *controller = limits.map(|limits| Controller::new(direction, limits));
        }
    }

    pub fn rate(&self, direction: Direction) -> Option<Rate> {
        self.controllers[side(direction)].as_ref().map(Controller::rate)
    }

    pub fn activity(&self) -> Activity {
        match () {
            () if self.panel.is_lost(self.acted_at) => Activity::Unanswered,
            () if self.acted_at < self.busy_until => Activity::Following,
            () => Activity::Idle,
        }
    }

    pub fn finding(&self, direction: Direction) -> Option<Finding> {
        let controller = self.controllers[side(direction)].as_ref()?;
        Some(Finding {
            activity: self.activity(),
            delay: controller.delay(),
            advice: controller.advice(),
            reflectors: self.panel.standings(self.acted_at),
        })
    }

    pub fn count(&mut self, now: Seconds, direction: Direction, traffic: Traffic) {
        if let Some(controller) = &mut self.controllers[side(direction)] {
            controller.count(now, traffic);
        }
    }

    pub fn answer(&mut self, answer: &Answer) {
        let Some(vote) = self.panel.answer(answer) else { return };
        self.one_way = vote.one_way.is_some();
        match vote.one_way {
            Some(samples) => {
                for (side, leg) in [Leg::Out, Leg::Back].into_iter().enumerate() {
                    let Some(controller) = &mut self.controllers[side] else { continue };
                    let verdict =
                        controller.observe(&samples[side], controller.packet_time(), Blame::This);
                    if let Some(Verdict::LongerRoute(by)) = verdict {
                        controller.acquit();
                        self.panel.lengthen(leg, by);
                    }
                }
            }
            None => self.apportion(&vote.round_trip),
        }
        // A least round trip that keeps falling had a queue in it, which should drain first.
        if vote.round_trip.rise < -0.002 {
            self.controllers.iter_mut().flatten().for_each(Controller::pause);
        }
    }

    /// Whether each direction may be the cause of a longer round trip.
    fn suspects(&self) -> [bool; 2] {
        let each = self.controllers.each_ref().map(Option::as_ref);
        let loaded = each.map(|it| it.is_some_and(|it| it.is_loaded() || it.is_draining()));
        let [out, back] = each.map(|it| it.map_or(-1.0, Controller::load));
        if loaded == [false; 2] { [out >= back, out < back] } else { loaded }
    }

    /// Lays a round trip's delay on the directions that may have caused it. If both may have, both
    /// drain the queue, and the one whose turn it was to climb takes the blame.
    fn apportion(&mut self, sample: &Sample) {
        let suspects = self.suspects();
        let suspected = self.controllers.iter().zip(suspects).filter(|&(_, is_suspect)| is_suspect);
        let packet_times = suspected.flat_map(|(it, _)| it).map(Controller::packet_time);
        // With both loaded, each direction's bursts must not pass for the other's queue.
        let bursts = if suspects == [true; 2] { 1.5 } else { 1.0 };
        let packet_time = bursts * packet_times.sum::<Seconds>();
        let (mut longer, mut undecided) = (None, false);
        for (side, controller) in self.controllers.iter_mut().enumerate() {
            let Some(controller) = controller else { continue };
            let sample = Sample { rise: if suspects[side] { sample.rise } else { 0.0 }, ..*sample };
            let blame =
                if side != self.turn && suspects[self.turn] { Blame::Other } else { Blame::This };
            match controller.observe(&sample, packet_time, blame) {
                Some(Verdict::LongerRoute(by)) => longer = longer.or(Some(by)),
                Some(Verdict::Drained) if side == self.turn => self.turn_ends = self.acted_at,
                _ => undecided |= controller.is_draining(),
            }
        }
        // One direction's cut does nothing to a queue in the other.
        if let Some(by) = longer.filter(|_| !undecided) {
            self.panel.lengthen(Leg::RoundTrip, by);
            self.controllers.iter_mut().flatten().for_each(Controller::acquit);
        }
    }

    /// Moves the rates, and returns the probes to send at once.
    pub fn act(&mut self, now: Seconds) -> Vec<Probe> {
        // A process that was held up must not make up for it in one leap.
        let elapsed = (now - self.acted_at).min(SLOWEST_BUSY_PACE);
        self.acted_at = now;
        let all = || self.controllers.iter().flatten();
        let draining = all().any(Controller::is_draining);
        if draining || all().any(Controller::is_in_use) {
            self.busy_until = now + LINGER;
        }
        if !draining {
            self.panel.age(now);
            if now >= self.turn_ends {
                (self.turn, self.turn_ends) = (1 - self.turn, now + TURN);
            }
        }

        let in_turns = !self.one_way && self.suspects() == [true; 2];
        let (activity, round_trip) = (self.activity(), self.panel.round_trip());
        for (side, controller) in self.controllers.iter_mut().enumerate() {
            match controller {
                Some(controller) if activity == Activity::Unanswered => controller.start_over(),
                Some(controller) => {
                    controller.steer(elapsed, round_trip, !in_turns || side == self.turn);
                }
                None => {}
            }
        }

        let busy = activity == Activity::Following;
        if !busy && now < self.probed_at + IDLE_PACE {
            return Vec::new();
        }
        self.probed_at = now;
        self.panel.probe(now, busy)
    }

    /// How long to sleep after acting.
    pub fn pause(&self) -> Seconds {
        if self.activity() != Activity::Following {
            return IDLE_GLANCE;
        }
        let packet_times = self.controllers.iter().flatten().map(Controller::packet_time);
        (4.0 * packet_times.fold(0.0, Seconds::max)).clamp(BUSY_PACE, SLOWEST_BUSY_PACE)
    }
}
