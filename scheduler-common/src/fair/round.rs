//! Deficit round robin, among the hosts of a class or the flows of a host.
//!
//! A quantum is a full packet. An entry that light packets or a larger one have left in debt misses turns.

use super::table::Table;
use crate::verifier::checkpoint;
use bytemuck::Zeroable;

/// The most entries in debt that one departure passes over, which keeps its work constant.
const MOST_SKIPS: usize = 3;
/// How many entries are compared with the fattest before it loses a packet.
const RIVALS: usize = 8;

/// A ring of the entries that have packets queued.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Round {
    /// The entry whose turn it is.
    pub first: u16,
    pub len: u16,
    /// An entry that had the most packets queued when last compared. Keeping the true maximum would take
    /// more than constant work.
    pub fattest: u16,
    /// The next entry to be compared with it.
    rival: u16,
}

impl Round {
    /// Adds `count` packets to an entry's backlog. Returns true if it had none, and so joins at the end.
    #[inline(always)]
    pub fn grow<T: Zeroable, const N: usize, const R: usize>(
        &mut self,
        table: &mut Table<T, N, R>,
        id: u16,
        count: u32,
    ) -> bool {
        let entry = table.get_mut(id);
        let queued = entry.queued + count;
        entry.queued = queued;
        if queued == count {
            self.len += 1;
            if self.len == 1 {
                (entry.next, entry.previous, self.first, self.fattest) = (id, id, id, id);
                self.rival = id;
                return true;
            }
            let last = core::mem::replace(&mut table.get_mut(self.first).previous, id);
            table.get_mut(last).next = id;
            let entry = table.get_mut(id);
            (entry.next, entry.previous) = (self.first, last);
        }
        if queued >= table.get(self.fattest).queued {
            self.fattest = id;
        }
        queued == count
    }

    /// Takes `count` packets from an entry's backlog. Returns true if it has no more, and so leaves.
    #[inline(always)]
    pub fn shrink<T: Zeroable, const N: usize, const R: usize>(
        &mut self,
        table: &mut Table<T, N, R>,
        id: u16,
        count: u32,
    ) -> bool {
        let entry = table.get_mut(id);
        entry.queued -= count;
        if entry.queued != 0 {
            return false;
        }
        let (next, previous) = (entry.next, entry.previous);
        table.get_mut(next).previous = previous;
        table.get_mut(previous).next = next;
        self.len -= 1;
        if self.first == id {
            self.first = next;
        }
        if self.fattest == id {
            self.fattest = next;
        }
        if self.rival == id {
            self.rival = next;
        }
        true
    }

    /// The entry that is to lose a packet. The round must have one.
    #[inline(never)]
    pub fn find_fattest<T: Zeroable, const N: usize, const R: usize>(
        &mut self,
        table: &Table<T, N, R>,
    ) -> u16 {
        for _ in 0..RIVALS {
            let this = checkpoint(self);
            if table.get(this.rival).queued > table.get(this.fattest).queued {
                this.fattest = this.rival;
            }
            this.rival = table.get(this.rival).next;
        }
        self.fattest
    }

    /// The entry that is to send. The round must have one.
    #[inline(always)]
    pub fn find_turn<T: Zeroable, const N: usize, const R: usize>(
        &mut self,
        table: &mut Table<T, N, R>,
        quantum: i32,
    ) -> u16 {
        if table.get(self.first).deficit <= 0 {
            core::hint::cold_path();
            self.pass_debtors(table, quantum);
        }
        checkpoint(self).first
    }

    #[inline(never)]
    fn pass_debtors<T: Zeroable, const N: usize, const R: usize>(
        &mut self,
        table: &mut Table<T, N, R>,
        quantum: i32,
    ) {
        for _ in 0..MOST_SKIPS {
            let entry = table.get_mut(checkpoint(self).first);
            if entry.deficit > 0 {
                break;
            }
            (entry.deficit, self.first) = (entry.deficit + quantum, entry.next);
        }
    }

    /// Charges the first entry for `bytes` sent, and ends its turn if that uses it up.
    #[inline(always)]
    pub fn charge_first<T: Zeroable, const N: usize, const R: usize>(
        &mut self,
        table: &mut Table<T, N, R>,
        bytes: u32,
        quantum: i32,
    ) {
        let entry = table.get_mut(self.first);
        entry.sent_bytes += u64::from(bytes);
        // One that sends although it is in debt is forgiven, so no debt grows without end.
        entry.deficit = entry.deficit.max(0) - bytes.cast_signed();
        if entry.deficit <= 0 {
            entry.deficit += quantum;
            self.first = entry.next;
        }
    }
}
