//! The relay's fast path: the packets that its hook sends on at once, without the relay.
//!
//! Under `flows: fair` two kinds need not wait. One is any packet that finds the link idle. The other
//! is a light packet of the top class, which would leave next anyway. The hook counts such a packet,
//! and sends the relay a receipt, from which the engine charges the link for it.
//!
//! A packet may pass only while no earlier one of its flow is with the relay, so none is reordered.
//! The hook runs on all processors at once and takes no lock. A race between two can let an extra
//! packet pass, which is charged like any other.

use super::Word;
use crate::counters::{ACCOUNTS, Account, ClassCounters};
use crate::settings::{Allowance, Discipline, FlowMode};
use crate::verifier::opaque;
use crate::{Bytes, Class, Nanos, Pace, PacketInfo, Settings};
use bytemuck::{Pod, Zeroable};

const LANES: usize = 256;
/// Light packets may take half of their class's share, or a quarter of the link if it has none.
const SHARE_DIVISOR: u64 = 2;
const LINK_DIVISOR: u64 = 4;
/// A burst of them is half of the top buffer, within these many full packets.
const BURST_PACKETS: (u32, u32) = (2, 16);

impl Allowance {
    /// The hook cannot wash a packet, nor ask conntrack which class it has.
    pub(crate) fn of(settings: &Settings) -> Self {
        let needs_conntrack =
            settings.reads_connection_mark || settings.has_host_rules && settings.looks_behind_nat;
        if settings.flows != FlowMode::Fair
            || settings.discipline != Discipline::Fsb
            || !settings.shaped
            || settings.washes
            || needs_conntrack
        {
            return Self::zeroed();
        }
        let share = settings.classes[Class::TOP].share;
        let pace = match share == Pace::zeroed() {
            true => settings.pace.slowed(LINK_DIVISOR),
            false => share.slowed(SHARE_DIVISOR),
        };
        let packets = (settings.threshold(Class::TOP) / 2).clamp(BURST_PACKETS.0, BURST_PACKETS.1);
        Self { pace, burst: pace.time_of_many(settings.max_charge, packets.into()) }
    }

    #[inline(always)]
    pub fn is_open(&self) -> bool {
        self.pace != Pace::zeroed()
    }
}

/// Where a packet is counted while it is with the relay. The top class's flows share the ordinary
/// lanes by a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Lane(u8);

impl Lane {
    /// The lane of every lower class's packets, which one of the top class may overtake.
    pub const LOWER: Self = Self(0);
    /// The lane of packets that the hook did not classify, and that may so be of any flow.
    pub const UNKNOWN: Self = Self(1);
    const SPECIAL: usize = 2;

    #[inline(always)]
    pub fn of_flow(info: &PacketInfo, settings: &Settings) -> Self {
        // The engine's own idea of a flow changes with the settings.
        let hash = (info.tuple.hash(settings.flow_seed) >> 32) as usize;
        Self((Self::SPECIAL + hash % (LANES - Self::SPECIAL)) as u8)
    }

    #[inline(always)]
    fn index(self) -> usize {
        opaque(self.0.into()) % LANES
    }
}

#[derive(Zeroable)]
#[repr(C)]
struct LaneState {
    redirected: Word,
    /// When the lane's token bucket is full again.
    full_at: Word,
}

/// The packets of one account that have passed.
#[derive(Zeroable)]
#[repr(C)]
pub struct Passed {
    pub packets: Word,
    pub bytes: Word,
}

impl Passed {
    /// They count as packets that did not wait.
    pub fn add_to(&self, counters: &mut ClassCounters) {
        let packets = self.packets.get();
        counters.arrived += packets;
        counters.delays.0[0] += packets;
        counters.sent_bytes += self.bytes.get();
    }
}

#[derive(Zeroable)]
#[repr(C)]
pub struct FastPath {
    /// The packets of all lanes that are with the relay, or on their way to it or back.
    pub redirected: Word,
    /// How many packets have come back from the relay to the interface.
    pub returned: Word,
    /// When the link has finished what the relay has sent.
    pub relay_done_at: Word,
    /// When it has finished what the hook has let pass.
    hook_done_at: Word,
    /// When the token bucket of all light packets is full again.
    full_at: Word,
    lanes: [LaneState; LANES],
    pub passed: [Passed; ACCOUNTS],
}

impl FastPath {
    /// The packets of `lane` that are with the relay, or on their way to it or back.
    #[inline(always)]
    pub fn redirected_in(&self, lane: Lane) -> &Word {
        &self.lanes[lane.index()].redirected
    }

    #[inline(always)]
    pub fn passed(&self, account: Account) -> &Passed {
        &self.passed[account.index()]
    }

    /// A new relay calls this before the hook sends it anything.
    pub fn forget_redirected(&self) {
        self.redirected.set(0);
        self.lanes.iter().for_each(|lane| lane.redirected.set(0));
    }

    /// Whether a packet needs nothing of the engine but its turn.
    #[inline(always)]
    pub fn suits(info: &PacketInfo, settings: &Settings) -> bool {
        !info.control
            && !info.unparsed
            && info.size <= settings.max_packet
            && settings.classes[info.class].policing.pace == Pace::zeroed()
    }

    #[inline(always)]
    pub fn is_link_idle(&self, now: Nanos) -> bool {
        self.redirected.get() == 0
            && now.0 >= self.relay_done_at.get()
            && now.0 >= self.hook_done_at.get()
    }

    /// Whether a packet is a light one of the top class. If so, this takes its tokens.
    #[inline(always)]
    pub fn admits_light(&self, lane: Lane, charge: Bytes, settings: &Settings, now: Nanos) -> bool {
        let (Allowance { pace, burst }, own) = (settings.fast_path, &self.lanes[lane.index()]);
        if lane == Lane::LOWER
            || own.redirected.get() | self.redirected_in(Lane::UNKNOWN).get() != 0
        {
            return false;
        }
        // A change of settings may have left a debt that these could never have allowed.
        let owed = |bucket: &Word| Nanos(bucket.get()).since(now);
        let (own_debt, debt) = (owed(&own.full_at).min(burst), owed(&self.full_at).min(burst));
        let cost = pace.time(charge);
        let admitted = (own_debt + cost).0 <= burst.0 / 2 && debt + cost <= burst;
        let paid = if admitted { cost } else { Nanos::ZERO };
        own.full_at.set((now + own_debt + paid).0);
        self.full_at.set((now + debt + paid).0);
        admitted
    }

    /// A packet of this `charge` is passing.
    #[inline(always)]
    pub fn occupy_link(&self, charge: Bytes, settings: &Settings, now: Nanos) {
        let start = Nanos(self.hook_done_at.get()).max(now);
        self.hook_done_at.set((start + settings.pace.time(charge)).0);
    }

    /// After a change of rate, no packet must wait for what passed at the old one.
    pub fn free_link(&self) {
        self.hook_done_at.set(0);
    }
}
