//! Settings, in the form that the datapath reads.

use crate::counters::{ACCOUNTS, Account};
use crate::overhead::Overhead;
use crate::{Bytes, Class, MAX_CLASSES, Nanos, Pace, PerClass, Rate, bound, flows};
use bytemuck::Zeroable;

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
        self as u8 >= Self::Pj as u8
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
    /// n_i, the credits that buy one promotion out of this buffer.
    pub price: u32,
    pub policing: Policing,
    /// The backlog, in bytes of link time, at which a flow sinks out of this class.
    pub(crate) share_limit: u64,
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
    pub fair_flows: bool,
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
    /// How long a packet waits in a buffer before `pj` moves it.
    pub jump_after: Nanos,
    /// β of `mbp`, in units of 2^-32.
    pub jump_chance: u64,
    /// Keeps strangers from choosing flows that collide.
    pub flow_seed: u64,
    pub(crate) standing_limit: u64,
    /// By the buffer that admitted a packet. The upper half, for unaudited packets, is `NEVER`.
    pub(crate) bounds: [Nanos; 2 * MAX_CLASSES],
    pub by_dscp: [Class; 64],
    /// The longest wait before a packet is dropped, by account; zero for no limit.
    pub expire: [Nanos; ACCOUNTS],
    pub classes: PerClass<ClassSettings>,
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
        self.reads_flows = self.fair_flows || self.has_rules;
        self.policed = self.in_use().iter().any(|class| class.policing.pace != Pace::zeroed());
        self.expiring = self.expire.iter().any(|&limit| limit != Nanos::ZERO);
        self.standing_limit = flows::standing_limit(self);
        self.bounds.fill(Nanos::NEVER);
        for class in (0..=self.last.index()).map(Class::new) {
            self.classes[class].share_limit = flows::share_limit(self, class);
            if let Some(departures) = bound::departures(self, class).filter(|_| self.pace_known) {
                self.bounds[class.index()] = bound::time(departures, self.pace, self.max_charge);
            }
        }
    }

    pub fn in_use(&self) -> &[ClassSettings] {
        &self.classes.0[..=self.last.index()]
    }

    /// The longest that a packet admitted to `buffer` waits, where that is proven.
    pub fn delay_bound(&self, buffer: Class) -> Option<Nanos> {
        Some(self.bounds[buffer.index()]).filter(|&bound| bound != Nanos::NEVER)
    }

    #[inline(always)]
    pub(crate) fn threshold(&self, buffer: Class) -> u32 {
        self.classes[buffer].threshold.into()
    }
}
