//! The memory that one attachment's datapath shares with the programs that manage it.
//!
//! It is the single value of a BPF array, which user space maps. Any change to a type that
//! [`Shared`] contains needs a new [`VERSION`], and a migration from the old one.

mod exchange;
mod header;
pub mod relay;

pub use exchange::{BANKS, BankId, Exchange};
pub use header::{Backend, Detour, Direction, Header, Identity, MAGIC, STALL_LIMIT, VERSION};

use crate::classify::rules::RuleTables;
use crate::{Nanos, Scheduler, Settings};
use bytemuck::{Pod, Zeroable};
use core::sync::atomic::Ordering;

/// Room for the settings as the user gave them.
pub const RECORD_BYTES: usize = 96 * 1024;

/// The longest that a datapath sleeps with packets queued. It bounds how long a new rate goes
/// unnoticed while a packet waits on the old one.
pub const MAX_SLEEP: Nanos = Nanos::from_millis(5);

/// One version of the settings.
#[derive(Zeroable)]
#[repr(C)]
pub struct Bank {
    pub settings: Settings,
    pub record_length: u64,
    /// JSON, for user space alone.
    pub record: [u8; RECORD_BYTES],
    pub rules: RuleTables,
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Shared {
    pub header: Header,
    pub scheduler: Scheduler,
    pub banks: [Bank; BANKS],
}

impl Shared {
    /// Takes up the newest settings, if there are any. `compare_exchange` sets the exchange word
    /// from its first argument to its second, and says whether it did.
    #[inline(always)]
    pub fn follow_changes(
        &mut self,
        now: Nanos,
        compare_exchange: impl FnOnce(&Header, u64, u64) -> bool,
    ) {
        let seen = Exchange(self.header.exchange.load(Ordering::Relaxed));
        if seen.is_pending() && compare_exchange(&self.header, seen.0, seen.claimed().0) {
            self.scheduler.configure(&seen.newest().of(&self.banks).settings, now);
        }
    }

    /// The rules of the settings in use.
    #[inline(always)]
    pub fn rules(&self) -> &RuleTables {
        &Exchange(self.header.exchange.load(Ordering::Relaxed)).in_use().of(&self.banks).rules
    }
}

/// Where the running kernel keeps the fields that the qdisc uses, in bytes from the start of their
/// structs. The loader freezes it into the program, whose verifier then takes them as constants.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct KernelLayout {
    pub skb_len: u32,
    pub skb_data_len: u32,
    pub skb_data: u32,
    pub skb_head: u32,
    pub skb_tail: u32,
    pub skb_end: u32,
    pub skb_network_header: u32,
    pub skb_mark: u32,
    pub skb_priority: u32,
    pub skb_vlan_proto: u32,
    pub skb_vlan_tci: u32,
    /// Of the length that qdiscs count, in `sk_buff`'s control block.
    pub skb_packet_len: u32,
    pub shinfo_gso_segs: u32,
    pub qdisc_qlen: u32,
    pub qdisc_backlog: u32,
    pub qdisc_drops: u32,
    pub qdisc_overlimits: u32,
    /// Not offsets but flags, here so that the verifier removes the branches not taken.
    pub ethernet: u32,
    pub ingress: u32,
    /// Whether the verifier lets a qdisc read through `sk_buff.data`, as it does from Linux 6.17.
    pub direct_reads: u32,
}

/// The kernel functions that the qdisc calls. aya cannot call them by name yet, so the program
/// calls helper number [`Kfunc::PLACEHOLDER`] plus the variant's, and the loader rewrites that.
#[derive(Clone, Copy)]
pub enum Kfunc {
    SkbDrop,
    WatchdogSchedule,
    BstatsUpdate,
    FreeSkb,
    DynptrFromSkb,
    CountNew,
    CountNext,
    CountDestroy,
}

impl Kfunc {
    pub const PLACEHOLDER: usize = 0x4000_0000;

    /// In the variants' order.
    pub const NAMES: [&str; 8] = [
        "bpf_qdisc_skb_drop",
        "bpf_qdisc_watchdog_schedule",
        "bpf_qdisc_bstats_update",
        "bpf_kfree_skb",
        "bpf_dynptr_from_skb",
        "bpf_iter_num_new",
        "bpf_iter_num_next",
        "bpf_iter_num_destroy",
    ];
}
