//! Deficit round robin, among the hosts of a class or the flows of a host.
//!
//! A quantum is at least as large as any packet, so every turn sends one and nothing ever spins.

use super::table::Table;
use bytemuck::Zeroable;

/// A ring of the entries that have packets queued.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Round {
    /// The entry whose turn it is.
    pub first: u16,
    pub len: u16,
    /// An entry that had the most packets queued when the latest of them came. Keeping the true
    /// maximum would take more than constant work.
    pub fattest: u16,
}

impl Round {
    /// Adds `count` packets to an entry's backlog. One that had none joins at the end.
    #[inline(always)]
    pub fn grow<T: Zeroable, const N: usize, const R: usize>(
        &mut self,
        table: &mut Table<T, N, R>,
        id: u16,
        count: u32,
    ) {
        let entry = table.get_mut(id);
        let queued = entry.queued + count;
        entry.queued = queued;
        if queued == count {
            self.len += 1;
            if self.len == 1 {
                (entry.next, entry.previous, self.first, self.fattest) = (id, id, id, id);
                return;
            }
            let last = core::mem::replace(&mut table.get_mut(self.first).previous, id);
            table.get_mut(last).next = id;
            let entry = table.get_mut(id);
            (entry.next, entry.previous) = (self.first, last);
        }
        if queued >= table.get(self.fattest).queued {
            self.fattest = id;
        }
    }

    /// Takes `count` packets from an entry's backlog. One that has no more leaves.
    #[inline(always)]
    pub fn shrink<T: Zeroable, const N: usize, const R: usize>(
        &mut self,
        table: &mut Table<T, N, R>,
        id: u16,
        count: u32,
    ) {
        let entry = table.get_mut(id);
        entry.queued -= count;
        if entry.queued != 0 {
            return;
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
        entry.deficit -= bytes.cast_signed();
        if entry.deficit <= 0 {
            entry.deficit += quantum;
            self.first = entry.next;
        }
    }
}
