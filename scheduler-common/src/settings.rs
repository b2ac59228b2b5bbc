//! Settings, in the form that the datapath reads.

pub use crate::fair::Share;

use crate::bound::Terms;
use crate::buffers::WhenFull;
use crate::counters::{ACCOUNTS, Account};
use crate::fair::codel::{Timing, USUAL_ROUND_TRIP};
use crate::hash::mix;
use crate::layout::fast_path::Allowance;
use crate::overhead::Overhead;
use crate::packets::{LinkTime, Stamp};
use crate::{Bytes, Class, MAX_CLASSES, Nanos, Pace, PerClass, Rate, bound, bufferless};
use bytemuck::Zeroable;

/// Stands for a bound that is not proven, where bounds are compared. It is about nine years.
const FAR_OFF: Nanos = Nanos(1 << 58);
/// The full packets by which the last class's promotions may run ahead of their share.
const PROMOTED_BURST: u64 = 4;
/// A smaller share than this price gives would overflow a pace's arithmetic on the slowest link.
const MOST_PRICE_FOR_A_SHARE: u32 = 15;

/// How a class is shared among its flows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum FlowMode {
    #[default]
    Off = 0,
    Fair,
    Wfq,
    Las,
}

/// Which of a packet's addresses is the host whose share it uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum HostSide {
    #[default]
    Off = 0,
    Source,
    Destination,
    /// Whichever of the two has more flows.
    Both,
}

/// What the packets that share one queue have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum FlowKey {
    /// Their addresses, protocol and ports.
    #[default]
    Connection = 0,
    /// Both addresses.
    HostPair,
    /// The address that [`HostSide`] names, or nothing if that is off.
    Host,
}

/// How many of a flow's queued ACKs the filter leaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum AckFilter {
    #[default]
    Off = 0,
    /// Two, so that the loss of one further on does not stall the sender.
    On,
    /// One.
    Aggressive,
}

/// The rule that moves packets to higher buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Discipline {
    #[default]
    Fsb = 0,
    FsbStrict,
    Fifo,
    Hol,
    Pj,
    Mbp,
    Jos,
    Jia1,
    Jia2,
}

impl Discipline {
    /// Whether it acts from departure to departure, instead of on arrivals or never.
    #[inline(always)]
    pub(crate) fn jumps(self) -> bool {
        match self {
            Self::Fsb | Self::FsbStrict | Self::Fifo | Self::Hol => false,
            Self::Pj | Self::Mbp | Self::Jos | Self::Jia1 | Self::Jia2 => true,
        }
    }
}

/// The rule that says whether a packet has room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum BufferRule {
    #[default]
    Nested = 0,
    Shared,
    Partial,
    Separate,
}

/// What becomes of a packet that its class refuses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Excess {
    #[default]
    Demote = 0,
    Drop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct Policing {
    /// Zero where the class has no policer.
    pub pace: Pace,
    /// The time in which the policer's rate fills its burst.
    pub burst: Nanos,
    pub excess: Excess,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct ClassSettings {
    /// K_i, in packets.
    pub threshold: u16,
    pub account: Account,
    pub overflow: Excess,
    pub(crate) when_full: WhenFull,
    /// Whether it has a share under `flows: fair`, be that all of the link. What its buffer cannot
    /// hold then goes straight to the last one.
    pub has_share: bool,
    /// Whether it trades places between its own buffer and the last, to keep to its share.
    pub(crate) trades_places: bool,
    /// n_i, the credits that buy one promotion out of this buffer.
    pub price: u32,
    pub policing: Policing,
    pub share: Share,
    /// The backlog, in bytes of link time, at which the bufferless stage sinks a flow out of it.
    pub(crate) share_limit: u64,
    /// The bytes of link time that may pass before a packet admitted to its buffer is sent.
    pub(crate) patience: u64,
    /// Its bound in time, at an assumed pace if the link's is not known.
    horizon: Nanos,
}

/// After changing any field, call [`Settings::derive`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct Settings {
    /// M, the lowest class in use.
    pub last: Class,
    pub default_class: Class,
    pub discipline: Discipline,
    pub buffer_rule: BufferRule,
    /// Whether departures are held to `pace`.
    pub shaped: bool,
    /// Whether `pace` is the link's true one, so that bounds in time hold.
    pub pace_known: bool,
    pub flows: FlowMode,
    pub hosts: HostSide,
    pub flow_key: FlowKey,
    /// Which address is the machine on our side of the link, or `Off` if nothing needs to know.
    pub inner_side: HostSide,
    /// Whether to ask conntrack for that machine's address behind NAT.
    pub looks_behind_nat: bool,
    /// Whether a rule needs the mark of the packet's connection.
    pub reads_connection_mark: bool,
    /// Whether a rule needs the address of the machine on our side.
    pub has_host_rules: bool,
    pub has_size_rules: bool,
    /// Whether flows are connections and hosts are the machines on our side, as is usual.
    pub(crate) usual_isolation: bool,
    pub ack_filter: AckFilter,
    /// Whether packets leave with their DSCP cleared. That is up to the engine's caller.
    pub washes: bool,
    /// Whether dropped packets take link time too.
    pub charges_drops: bool,
    /// Whether ECN-capable packets are marked in place of early drops.
    pub ecn: bool,
    pub has_rules: bool,
    /// Whether anything needs more of a packet than its DSCP.
    pub(crate) reads_flows: bool,
    pub(crate) has_overhead: bool,
    /// Whether each class has a buffer of its own, and the thresholds apply to the levels Q_i.
    pub(crate) nested: bool,
    pub(crate) policed: bool,
    pub(crate) expiring: bool,
    /// K_M.
    pub(crate) capacity: u32,
    pub overhead: Overhead,
    pub pace: Pace,
    /// The largest packet that the bounds allow for, link header included.
    pub max_packet: Bytes,
    /// What such a packet is charged.
    pub max_charge: Bytes,
    /// The round trip that early drops and marks allow a sender for its reaction.
    pub round_trip: Nanos,
    /// How long a packet waits in a buffer before `pj` moves it.
    pub jump_after: Nanos,
    /// β of `mbp`, in units of 2^-32.
    pub jump_chance: u64,
    /// Keeps strangers from choosing flows that collide.
    pub flow_seed: u64,
    /// The standing backlog, in bytes of link time, that the bufferless stage lets a flow keep.
    pub(crate) standing_limit: u64,
    pub(crate) codel: Timing,
    /// The part of the link that the last class may use ahead of others, by its promotions.
    pub(crate) promoted_share: Share,
    pub fast_path: Allowance,
    /// By the buffer that admitted a packet. The upper half, for unaudited packets, is `NEVER`.
    pub(crate) bounds: [Nanos; 2 * MAX_CLASSES],
    pub by_dscp: [Class; 64],
    /// The longest wait before a packet is dropped, by account; zero for no limit.
    pub expire: [Nanos; ACCOUNTS],
    pub classes: PerClass<ClassSettings>,
    pub(crate) terms: Terms,
    /// A digest of all that the bounds' proof takes as fixed. The audit goes on through a change
    /// that keeps it.
    pub(crate) premises: u64,
}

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
        (self.promoted_share, self.fast_path) = (self.promoted_share(), Allowance::of(self));
        (self.terms, self.premises) = (Terms::of(self), self.premises());
    }

    /// What the last class's price would get it if all packets were full ones.
    fn promoted_share(&self) -> Share {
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
    }

    pub fn in_use(&self) -> &[ClassSettings] {
        &self.classes.0[..=self.last.index()]
    }

    /// The longest that a packet admitted to `buffer` waits, where that is proven.
    pub fn delay_bound(&self, buffer: Class) -> Option<Nanos> {
        Some(self.bounds[buffer.index()]).filter(|&bound| bound != Nanos::NEVER)
    }

    /// When the bound of a place or packet with this stamp ends.
    #[inline(always)]
    pub(crate) fn due(&self, stamp: Stamp) -> Nanos {
        stamp.arrived() + self.classes[stamp.admitted_to()].horizon
    }

    /// The bytes that a host or a flow may send in one turn.
    #[inline(always)]
    pub(crate) fn quantum(&self) -> i32 {
        self.max_charge.0.cast_signed()
    }

    #[inline(always)]
    pub(crate) fn threshold(&self, buffer: Class) -> u32 {
        self.classes[buffer].threshold.into()
    }
}
