//! Settings, in the form that the datapath reads. They are plain data, and know nothing of the parts
//! that read them.

mod limits;
mod modes;

pub use limits::{Allowance, Policing};
pub(crate) use limits::{Ration, Terms, Timing};
pub(crate) use modes::WhenFull;
pub use modes::{AckFilter, BufferRule, Discipline, Excess, FlowKey, FlowMode, HostSide};

use crate::counters::{ACCOUNTS, Account};
use crate::overhead::Overhead;
use crate::{Bytes, Class, MAX_CLASSES, Nanos, Pace, PerClass};
use bytemuck::Zeroable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct ClassSettings {
    /// K_i, in packets. Under `flows: fair` they are full ones.
    pub threshold: u16,
    pub account: Account,
    pub overflow: Excess,
    pub(crate) when_full: WhenFull,
    /// The level below which its buffer admits an open place. It leaves room in the bound for change.
    pub(crate) open_threshold: u16,
    /// n_i, the credits that buy one promotion out of this buffer.
    pub price: u32,
    pub policing: Policing,
    /// The pace of the part of the link that it may use at its own priority, or zero for all of it.
    pub share: Pace,
    pub(crate) ration: Ration,
    /// CoDel's target for its flows, which goes by the packet time at its share.
    pub(crate) target: Nanos,
    /// The bytes of link time that the fair queues may hold of this class, and of all, for it to add more.
    pub(crate) own_limit: u64,
    pub(crate) total_limit: u64,
    /// The buffer whose bound is the deadline of its heavy packets.
    pub(crate) fallback: Class,
    /// The backlog, in bytes of link time, at which the bufferless stage sinks a flow out of it.
    pub(crate) share_limit: u64,
    /// The bytes of link time that may pass before a packet admitted to its buffer is sent.
    pub(crate) patience: u64,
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
    /// Whether scalable senders are marked at a far shorter wait.
    pub l4s: bool,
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
    /// The most packets in the fair queues, however small they are.
    pub(crate) packet_limit: u32,
    /// The most bytes of unused turns that a class may save up. Zero if the thresholds leave no room for that.
    pub(crate) most_change: u32,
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
    /// The wait beyond which their packets are marked.
    pub(crate) scalable_target: Nanos,
    pub fast_path: Allowance,
    /// The delay bounds, indexed by the buffer that admitted a packet. The upper half, for
    /// unaudited packets, is `NEVER`.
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
    pub fn in_use(&self) -> &[ClassSettings] {
        &self.classes.0[..=self.last.index()]
    }

    /// The longest that a packet admitted to `buffer` waits, where that is proven.
    pub fn delay_bound(&self, buffer: Class) -> Option<Nanos> {
        Some(self.bounds[buffer.index()]).filter(|&bound| bound != Nanos::NEVER)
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
