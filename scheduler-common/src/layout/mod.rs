//! The memory that one attachment's datapath shares with the programs that manage it.
//!
//! It is the single value of a BPF array, which user space maps. Only the start of the [`Header`] is
//! fixed. Other builds find the rest through the map's manifest, so these types may change freely.

mod connections;
mod exchange;
pub mod fast_path;
mod header;
pub mod linkage;
mod marks;
mod passage;
pub mod relay;
mod stamps;
mod word;

pub use connections::{Connection, Connections};
pub use exchange::{BANKS, BankId, Exchange};
pub use header::{
    Backend, Direction, Header, Identity, MAGIC, ManifestPlace, RedirectPath, STALL_LIMIT, VERSION,
};
pub use marks::{OwedMark, OwedMarks};
pub use passage::{LARGEST_PROBE, Obstacle, Passage};
pub use stamps::TcStamp;
pub use word::Word;

use crate::classify::{Classifier, rules::RuleTables};
use crate::{Host, Nanos, Scheduler, Settings};
use bytemuck::Zeroable;
use fast_path::FastPath;

/// Room for the settings as the user gave them.
pub const RECORD_BYTES: usize = 96 * 1024;
/// The kernel programs' name for the map that holds the map of [`Extension`]s.
pub const EXTENSION_HOLDER_MAP: &str = "fsb_holder";

/// The longest that a datapath sleeps with packets queued, 4.2 ms. It bounds how long a new rate goes
/// unnoticed while a packet waits on the old one.
const MAX_SLEEP: u64 = 1 << 22;

/// When to look at the queue again, if its next packet may leave at `due`. Early wakings fall on
/// a grid, so that a flood of arrivals does not move the timer each time.
#[inline(always)]
pub fn wake_time(due: Nanos, now: Nanos) -> Nanos {
    if due.0 <= now.0 + MAX_SLEEP { due } else { Nanos((now.0 | (MAX_SLEEP - 1)) + 1) }
}

/// One version of the settings.
#[derive(Zeroable)]
#[repr(C)]
pub struct Bank {
    pub settings: Settings,
    /// A digest of the record for which the bank's [`Extension`] was last filled, or zero.
    pub extended_for: u64,
}

/// The large parts of a [`Bank`]. Few attachments need them, so they are in a map of their own,
/// which is made when settings first do.
#[derive(Zeroable)]
#[repr(C)]
pub struct Extension {
    pub rules: RuleTables,
    /// JSON, for user space alone.
    pub record: [u8; RECORD_BYTES],
}

/// `Engine` is a [`Scheduler`] of some size. The other fields are in the same places whichever it is.
#[derive(Zeroable)]
#[repr(C)]
pub struct Shared<Engine = Scheduler> {
    pub header: Header,
    pub classifier: Classifier,
    /// Whether the qdisc holds a probe beside the engine's packets.
    pub probe_waits: bool,
    /// Whether the qdisc is to mark the flow of the packet that is leaving. If this were on the stack,
    /// the verifier would check the rest of the departure once for each value.
    pub marking: bool,
    pub mark: OwedMark,
    pub fast_path: FastPath,
    pub parcels: relay::Parcels,
    pub marks: OwedMarks,
    pub connections: Connections,
    pub banks: [Bank; BANKS],
    pub scheduler: Engine,
}

impl<const N: usize, const FLOWS: usize, const HOSTS: usize, const METERED: usize>
    Shared<Scheduler<N, FLOWS, HOSTS, METERED>>
{
    /// Moves to the newest settings. `compare_exchange` sets a word from its second argument to its
    /// third, and says whether it did; if a writer got in between, the next call will do.
    #[inline(always)]
    pub fn take_up_change(
        &mut self,
        now: Nanos,
        host: &mut impl Host,
        compare_exchange: impl FnOnce(&Word, u64, u64) -> bool,
    ) {
        let seen = self.header.exchange();
        if compare_exchange(&self.header.exchange, seen.0, seen.claimed().0) {
            self.scheduler.configure(&seen.newest().of(&self.banks).settings, now, host);
        }
    }

    /// After a departure, charges the link for packets that went past the queue.
    #[inline(always)]
    pub fn pay_debt(&mut self, now: Nanos) {
        if self.header.passage.is_in_debt() {
            core::hint::cold_path();
            let bytes = self.header.passage.instalment(self.scheduler.settings().max_packet, now);
            self.scheduler.occupy_link(bytes, now);
        }
    }
}
