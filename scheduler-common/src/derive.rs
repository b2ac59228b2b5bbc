//! Works out the settings that follow from the stated ones, so that the datapath need not.

use crate::counters::Account;
use crate::fair::codel::{self, USUAL_ROUND_TRIP};
use crate::hash::mix;
use crate::overhead::Overhead;
use crate::packets::LinkTime;
use crate::queues::MOST_CHANGE;
use crate::settings::{
    Allowance, BufferRule, Discipline, Excess, FlowKey, FlowMode, HostSide, Ration, Terms, Timing,
    WhenFull,
};
use crate::{Bytes, Class, Nanos, Pace, Rate, Settings, bound, bufferless};
use bytemuck::Zeroable;

/// Longer than any burst that matters, and short enough to add up. It is about nine years.
const FAR_OFF: Nanos = Nanos(1 << 58);
/// The fair queues may hold this many small packets, however few full ones K_M allows.
const LEAST_PACKET_LIMIT: u32 = 1024;

/// With less, a class would lose the tokens that it earns while it waits for a departure.
const LEAST_BURST: u64 = 2;

impl Settings {
    /// Plain `fsb` with prices m·i on an unshaped link, the last class being the default one.
    /// `thresholds` must hold one to eight rising values.
    pub fn new(thresholds: &[u16], m: u32) -> Self {
        let mut settings = Self::zeroed();
        settings.last = Class::new(thresholds.len() - 1);
        settings.default_class = settings.last;
        settings.by_dscp = [settings.last; 64];
        settings.pace = Pace::of(Rate(1_000_000_000));
        settings.round_trip = USUAL_ROUND_TRIP;
        (settings.max_packet, settings.max_charge) = (Bytes(1514), Bytes(1514));
        for (index, (class, &threshold)) in
            settings.classes.0.iter_mut().zip(thresholds).enumerate()
        {
            class.threshold = threshold;
            class.price = m * index as u32;
            class.account = Account::new(index);
        }
        settings.derive();
        settings
    }

    /// Holds departures to `rate`.
    pub fn shape(&mut self, rate: Rate) {
        (self.pace, self.shaped, self.pace_known) = (Pace::of(rate), true, true);
        self.derive();
    }

    /// Works out the fields that follow from the others.
    pub fn derive(&mut self) {
        self.has_overhead = self.overhead != Overhead::default();
        self.nested = self.buffer_rule == BufferRule::Nested && self.discipline != Discipline::Fifo;
        self.capacity = self.threshold(self.last);
        self.packet_limit = self.capacity.max(LEAST_PACKET_LIMIT);
        self.reads_flows = self.flows != FlowMode::Off || self.has_rules;
        self.policed = self.in_use().iter().any(|class| class.policing.pace != Pace::zeroed());
        self.expiring = self.expire.iter().any(|&limit| limit != Nanos::ZERO);
        self.standing_limit = bufferless::standing_limit(self);
        self.codel = Timing::new(self.round_trip, self.pace, self.max_charge);
        // A burst that comes in has queued on the far side too, where it delays every other flow.
        self.codel.spares_bursts = !self.charges_drops;
        self.scalable_target = codel::scalable_target(self);
        self.most_change =
            if bound::has_room_for_change(self) { MOST_CHANGE * self.max_charge.0 - 1 } else { 0 };
        self.bounds.fill(Nanos::NEVER);
        (0..=self.last.index()).for_each(|class| self.derive_class(Class::new(class)));
        self.usual_isolation = self.hosts == self.inner_side
            && self.hosts != HostSide::Off
            && self.flow_key == FlowKey::Connection;
        self.fast_path = Allowance::of(self);
        (self.terms, self.premises) = (Terms::of(self), self.premises());
    }

    fn premises(&self) -> u64 {
        let modes = [self.discipline as u8, self.buffer_rule as u8, self.flows as u8];
        let link =
            [self.shaped.into(), self.pace_known.into(), self.max_charge.0, self.most_change];
        let classes = self.in_use().iter().flat_map(|it| [it.price, it.account.index() as u32]);
        let all = modes.map(u32::from).into_iter().chain(link).chain(classes);
        all.fold(0, |digest, word| mix(digest, 1, word))
    }

    /// What the bounds allow for each departure.
    pub fn longest_departure(&self) -> Bytes {
        bound::longest_departure(self.max_charge, self.charges_drops)
    }

    fn derive_class(&mut self, class: Class) {
        let kept = if self.most_change == 0 { 0 } else { bound::places_kept(self, class) };
        self.classes[class].open_threshold = self.classes[class].threshold - kept;
        let departures = bound::departures(self, class);
        let bound = departures.map(|count| bound::time(count, self.pace, self.longest_departure()));
        if let Some(bound) = bound.filter(|_| self.pace_known) {
            self.bounds[class.index()] = bound;
        }
        let share_limit = bufferless::share_limit(self, class);
        let (ration, [own_limit, total_limit]) = (self.ration(class), self.limits(class));
        let pace = if self.classes[class].share == Pace::zeroed() {
            self.pace
        } else {
            self.classes[class].share
        };
        let target = Timing::new(self.round_trip, pace, self.max_charge).target;
        let own = &mut self.classes[class];
        own.target = target;
        (own.ration, own.own_limit, own.total_limit) = (ration, own_limit, total_limit);
        own.share_limit = share_limit;
        let ahead = departures.map_or(u64::MAX, |count| count - 1);
        own.patience = ahead.saturating_mul(self.max_charge.0.into()).min(LinkTime::MAX_AHEAD);
        (own.when_full, own.fallback) = match own.overflow {
            Excess::Drop => (WhenFull::Drop, class),
            Excess::Demote => (WhenFull::Demote, self.last),
        };
    }

    fn ration(&self, class: Class) -> Ration {
        let own = &self.classes[class];
        let times = |pace: Pace, count| pace.time_of_many(self.max_charge, count).min(FAR_OFF);
        let (shared, policed) = (times(own.share, 1), times(own.policing.pace, 1));
        if own.policing.excess == Excess::Demote && class < self.last && policed > shared {
            let burst = own.policing.burst.max(times(own.policing.pace, LEAST_BURST));
            Ration {
                pace: own.policing.pace,
                turn: policed,
                burst,
                deepest: burst + burst,
                demotes: true,
            }
        } else {
            // A burst of K_i must be able to leave within the bound, in which time the share earns a part of it.
            // Any more would only stall the classes below, whose senders would take that for congestion.
            let bound = self
                .pace
                .time_of_many(self.max_charge, bound::departures(self, class).unwrap_or(0));
            let burst = times(own.share, own.threshold.into())
                .since(bound.min(FAR_OFF))
                .max(times(own.share, LEAST_BURST));
            Ration {
                pace: own.share,
                turn: shared,
                burst,
                deepest: burst + times(own.share, own.threshold.into()),
                demotes: false,
            }
        }
    }

    /// What the buffer rule lets the fair queues hold of `class`, and of all classes, for it to add more.
    fn limits(&self, class: Class) -> [u64; 2] {
        let (own, all) = (self.threshold(class), self.capacity);
        let above = if class == Class::TOP { 0 } else { self.threshold(class.above()) };
        let full_packets = match self.buffer_rule {
            BufferRule::Nested if self.classes[class].overflow == Excess::Drop => [own, all],
            BufferRule::Nested | BufferRule::Shared => [u32::MAX, all],
            BufferRule::Partial => [own, own],
            BufferRule::Separate => [own - above, u32::MAX],
        };
        full_packets.map(|count| u64::from(count) * u64::from(self.max_charge.0))
    }
}
