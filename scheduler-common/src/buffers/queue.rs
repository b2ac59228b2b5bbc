//! The buffers' storage: a ring of linked slots for each. No move changes the order in which
//! two queued packets leave.

use super::levels::Levels;
use crate::counters::Account;
use crate::flows::FlowTag;
use crate::verifier::opaque;
use crate::{Bytes, Class, MAX_CLASSES, Nanos};
use bytemuck::Zeroable;
use core::num::NonZeroU16;

/// Names a queued packet. It is below [`crate::SLOTS`], so it can index the caller's storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct SlotId(NonZeroU16);

impl SlotId {
    /// Zero names no slot.
    #[inline(always)]
    pub(crate) fn new(number: u16) -> Option<Self> {
        NonZeroU16::new(number).map(Self)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.get().into()
    }

    #[inline(always)]
    pub(crate) fn number(self) -> u16 {
        self.0.get()
    }
}

/// What the engine keeps of a queued packet.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Slot {
    next: u16,
    previous: u16,
    pub flow: FlowTag,
    pub account: Account,
    /// Where the packet is now, or lower if its whole buffer has moved up since.
    pub buffer: Class,
    pub stamp: Stamp,
    pub size: Bytes,
    pub charge: Bytes,
}

/// A packet's arrival time, and in four spare bits which bound it is held to.
#[derive(Clone, Copy, Zeroable)]
#[repr(transparent)]
pub(crate) struct Stamp(u64);

impl Stamp {
    #[inline(always)]
    pub fn new(arrived: Nanos, admitted_to: Class, audited: bool) -> Self {
        let exempt = if audited { 0 } else { MAX_CLASSES };
        Self(arrived.0 << 4 | (admitted_to.index() | exempt) as u64)
    }

    #[inline(always)]
    pub fn arrived(self) -> Nanos {
        Nanos(self.0 >> 4)
    }

    #[inline(always)]
    pub fn admitted_to(self) -> Class {
        Class::new(self.0 as usize)
    }

    #[inline(always)]
    pub fn bound_index(self) -> usize {
        self.0 as usize % (2 * MAX_CLASSES)
    }
}

/// Slot i anchors buffer i's ring. `N` is a power of two.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Queue<const N: usize> {
    levels: Levels,
    /// The free slots as a stack, so that the next one used is still in the cache. Zero ends it.
    free: u16,
    slots: [Slot; N],
}

#[inline(always)]
fn anchor(buffer: Class) -> u16 {
    buffer.index() as u16
}

impl<const N: usize> Queue<N> {
    /// Forgets every packet. Not for the datapath.
    pub fn clear(&mut self) {
        self.levels = Levels::zeroed();
        self.free = MAX_CLASSES as u16;
        for (index, slot) in self.slots.iter_mut().enumerate() {
            slot.previous = index as u16;
            slot.next = if index < MAX_CLASSES { index } else { (index + 1) % N } as u16;
        }
    }

    /// Q_i.
    #[inline(always)]
    pub fn level(&self, buffer: Class) -> u32 {
        self.levels.through(buffer)
    }

    #[inline(always)]
    pub fn total(&self) -> u32 {
        self.level(Class::BOTTOM)
    }

    /// The packets in `buffer` alone.
    #[inline(always)]
    pub fn len(&self, buffer: Class) -> u32 {
        self.level(buffer) - if buffer == Class::TOP { 0 } else { self.level(buffer.above()) }
    }

    #[inline(always)]
    pub fn slot(&self, number: u16) -> &Slot {
        &self.slots[usize::from(number) % N]
    }

    #[inline(always)]
    pub fn slot_mut(&mut self, number: u16) -> &mut Slot {
        &mut self.slots[usize::from(number) % N]
    }

    #[inline(always)]
    pub fn head(&self, buffer: Class) -> Option<SlotId> {
        Self::packet(self.slot(anchor(buffer)).next)
    }

    #[inline(always)]
    fn tail(&self, buffer: Class) -> Option<SlotId> {
        Self::packet(self.slot(anchor(buffer)).previous)
    }

    #[inline(always)]
    fn packet(number: u16) -> Option<SlotId> {
        SlotId::new(number).filter(|_| usize::from(number) >= MAX_CLASSES)
    }

    /// The buffer that the next departure comes from; the bottom one if all are empty.
    #[inline(always)]
    pub fn front_buffer(&self) -> Class {
        let mut buffers = (0..MAX_CLASSES - 1).map(Class::new);
        buffers.find(|&buffer| self.level(buffer) != 0).unwrap_or(Class::BOTTOM)
    }

    /// The buffer that holds the last packet of buffers 0..=`limit`.
    #[inline(always)]
    pub fn back_buffer(&self, limit: Class) -> Class {
        // It comes after all buffers with a lower level. Without a branch, for the verifier's sake.
        let level = self.level(limit) as usize;
        let lower = |buffer| {
            opaque((self.level(Class::new(buffer)) as usize).wrapping_sub(level))
                >> (usize::BITS - 1)
        };
        Class::new((0..MAX_CLASSES - 1).map(lower).sum())
    }

    /// Takes a free slot to the tail of `buffer`.
    #[inline(always)]
    pub fn push(&mut self, buffer: Class) -> Option<SlotId> {
        let id = SlotId::new(self.free)?;
        self.free = self.slot(id.number()).next;
        self.link_last(id, buffer);
        self.levels.add(buffer);
        Some(id)
    }

    /// Frees the head of `buffer`. Its slot stays readable until the next push.
    #[inline(always)]
    pub fn pop_head(&mut self, buffer: Class) -> Option<SlotId> {
        Some(self.release(self.head(buffer)?, buffer))
    }

    /// Frees the last packet of all.
    #[inline(always)]
    pub fn pop_last(&mut self) -> Option<SlotId> {
        let buffer = self.back_buffer(Class::BOTTOM);
        Some(self.release(self.tail(buffer)?, buffer))
    }

    /// Moves the head of `buffer`, if it has one, to the tail of the buffer above.
    #[inline(always)]
    pub fn promote(&mut self, buffer: Class) -> bool {
        let Some(id) = self.head(buffer) else { return false };
        let above = buffer.above();
        self.unlink(id);
        self.link_last(id, above);
        self.levels.set(above, self.level(above) + 1);
        true
    }

    /// Moves all of `buffer` to the tail of the buffer above.
    #[inline(always)]
    pub fn promote_all(&mut self, buffer: Class) {
        let (Some(first), Some(last)) = (self.head(buffer), self.tail(buffer)) else { return };
        let above = buffer.above();
        self.join(self.slot(anchor(above)).previous, first.number());
        self.join(last.number(), anchor(above));
        self.join(anchor(buffer), anchor(buffer));
        self.levels.set(above, self.level(buffer));
    }

    /// Moves the last packet of buffers 0..=`limit` to the head of the buffer below `limit`.
    #[inline(always)]
    pub fn demote_last(&mut self, limit: Class) {
        let (from, to) = (self.back_buffer(limit), limit.below());
        let Some(id) = self.tail(from) else { return };
        self.unlink(id);
        self.join(id.number(), self.slot(anchor(to)).next);
        self.join(anchor(to), id.number());
        self.slot_mut(id.number()).buffer = to;
        self.levels.remove(from);
        self.levels.add(to);
    }

    #[inline(always)]
    fn release(&mut self, id: SlotId, buffer: Class) -> SlotId {
        self.unlink(id);
        self.slot_mut(id.number()).next = self.free;
        self.free = id.number();
        self.levels.remove(buffer);
        id
    }

    #[inline(always)]
    fn link_last(&mut self, id: SlotId, buffer: Class) {
        self.join(self.slot(anchor(buffer)).previous, id.number());
        self.join(id.number(), anchor(buffer));
        self.slot_mut(id.number()).buffer = buffer;
    }

    #[inline(always)]
    fn unlink(&mut self, id: SlotId) {
        let slot = self.slot(id.number());
        self.join(slot.previous, slot.next);
    }

    #[inline(always)]
    fn join(&mut self, first: u16, second: u16) {
        self.slot_mut(first).next = second;
        self.slot_mut(second).previous = first;
    }
}
