//! Works out the settings that follow from the stated ones, so that the datapath need not.

use crate::counters::Account;
use crate::fair::codel::USUAL_ROUND_TRIP;
use crate::hash::mix;
use crate::overhead::Overhead;
use crate::packets::LinkTime;
use crate::settings::{
    Allowance, BufferRule, Discipline, Excess, FlowKey, FlowMode, HostSide, Share, Terms, Timing,
    WhenFull,
};
use crate::{Bytes, Class, Nanos, Pace, Rate, Settings, bound, bufferless};
use bytemuck::Zeroable;

/// Stands for a bound that is not proven, where bounds are compared. It is about nine years.
const FAR_OFF: Nanos = Nanos(1 << 58);
/// The full packets by which the last class's promotions may run ahead of their share.
const PROMOTED_BURST: u64 = 4;
/// A smaller share than this price gives would overflow a pace's arithmetic on the slowest link.
const MOST_PRICE_FOR_A_SHARE: u32 = 15;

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
        self.reads_flows = self.flows != FlowMode::Off || self.has_rules;
        self.policed = self.in_use().iter().any(|class| class.policing.pace != Pace::zeroed());
        self.expiring = self.expire.iter().any(|&limit| limit != Nanos::ZERO);
        self.standing_limit = bufferless::standing_limit(self);
        self.codel = Timing::new(self.round_trip, self.pace, self.max_charge);
        self.bounds.fill(Nanos::NEVER);
        (0..=self.last.index()).for_each(|class| self.derive_class(Class::new(class)));
        self.usual_isolation = self.hosts == self.inner_side
            && self.hosts != HostSide::Off
            && self.flow_key == FlowKey::Connection;
        self.classes[self.last].promoted_share = self.share_by_price();
        self.fast_path = Allowance::of(self);
        (self.terms, self.premises) = (Terms::of(self), self.premises());
    }

    /// What the last class's price would get it if all packets were full ones.
    fn share_by_price(&self) -> Share {
        let own = &self.classes[self.last];
        let applies = self.pace_known && self.nested && self.discipline == Discipline::Fsb;
        if !applies || !own.share.is_whole_link() {
            return Share::zeroed();
        }
        let pace = self.pace.slowed(u64::from(own.price.min(MOST_PRICE_FOR_A_SHARE)) + 1);
        Share { pace, burst: pace.time_of_many(self.max_charge, PROMOTED_BURST).min(FAR_OFF) }
    }

    fn premises(&self) -> u64 {
        let modes = [self.discipline as u8, self.buffer_rule as u8, self.flows as u8];
        let link = [self.shaped.into(), self.pace_known.into(), self.max_charge.0];
        let classes = self.in_use().iter().flat_map(|it| [it.price, it.account.index() as u32]);
        let all = modes.map(u32::from).into_iter().chain(link).chain(classes);
        all.fold(0, |digest, word| mix(digest, 1, word))
    }

    /// What the bounds allow for each departure.
    pub fn longest_departure(&self) -> Bytes {
        bound::longest_departure(self.max_charge, self.charges_drops)
    }

    fn derive_class(&mut self, class: Class) {
        let departures = bound::departures(self, class);
        let bound = departures.map(|count| bound::time(count, self.pace, self.longest_departure()));
        if let Some(bound) = bound.filter(|_| self.pace_known) {
            self.bounds[class.index()] = bound;
        }
        let share_limit = bufferless::share_limit(self, class);
        let own = &mut self.classes[class];
        own.share_limit = share_limit;
        own.horizon = bound.map_or(FAR_OFF, |bound| bound.min(FAR_OFF));
        let ahead = departures.map_or(u64::MAX, |count| count - 1);
        own.patience = ahead.saturating_mul(self.max_charge.0.into()).min(LinkTime::MAX_AHEAD);
        own.share.burst =
            own.share.pace.time_of_many(self.max_charge, own.threshold.into()).min(FAR_OFF);
        let has_share = own.has_share && self.flows == FlowMode::Fair && class < self.last;
        own.when_full = match own.overflow {
            Excess::Drop => WhenFull::Drop,
            Excess::Demote if has_share => WhenFull::GoLast,
            Excess::Demote => WhenFull::Demote,
        };
        // A place that a policer moved down must stay down.
        own.trades_places = has_share
            && self.nested
            && self.discipline == Discipline::Fsb
            && own.policing.pace == Pace::zeroed();
        own.promoted_share = if own.trades_places { own.share } else { Share::zeroed() };
    }
}
