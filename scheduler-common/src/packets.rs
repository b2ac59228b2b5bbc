//! What the engine keeps of each queued packet. The caller keeps the packet itself.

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

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Packet {
    pub stamp: Stamp,
    pub size: Bytes,
    pub charge: Bytes,
    /// Under `flows: fair`, a heavy packet is dropped once the link has been used beyond this.
    pub deadline: LinkTime,
    /// The next packet of its flow's queue, or the next free slot.
    pub next: u16,
    pub tag: Tag,
}

/// An arrival time, with four spare bits that name a buffer and say whether its bound applies.
#[derive(Clone, Copy, Zeroable)]
#[repr(transparent)]
pub(crate) struct Stamp(u64);

impl Stamp {
    const BOUND_BITS: u64 = 2 * MAX_CLASSES as u64 - 1;

    #[inline(always)]
    pub fn new(arrived: Nanos, admitted_to: Class) -> Self {
        Self(arrived.0 << 4 | admitted_to.index() as u64)
    }

    /// Returns this stamp for a packet that is promised no bound.
    #[inline(always)]
    pub fn unaudited(self) -> Self {
        Self(self.0 | MAX_CLASSES as u64)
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
        (self.0 & Self::BOUND_BITS) as usize
    }
}

/// A reading of the bytes that the link has been charged for, in units of 16. It wraps round, so
/// two readings can be compared only while they are less than 34 GB apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Zeroable)]
#[repr(transparent)]
pub(crate) struct LinkTime(u32);

impl LinkTime {
    /// The furthest that a deadline may lie ahead, in bytes.
    pub const MAX_AHEAD: u64 = 1 << 33;

    #[inline(always)]
    pub fn of(bytes: u64) -> Self {
        Self((bytes >> 4) as u32)
    }

    /// How many units this reading is after `other`; negative if it is before.
    #[inline(always)]
    pub fn after(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0).cast_signed()
    }
}

/// What must be done when a packet leaves, and a number for the stage that does it.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(transparent)]
pub(crate) struct Tag(u16);

impl Tag {
    /// Numbers are below this.
    pub const NUMBERS: usize = 1 << 13;

    /// Nothing must be done.
    pub const PLAIN: Self = Self::kind_of(0);
    /// It stands in for a packet that has been sent and counted already.
    pub const STAND_IN: Self = Self(1);
    /// It is a control packet, and holds a part of their reserve.
    pub const CONTROL: Self = Self::kind_of(1);
    /// It is in a fair queue, and cannot carry a congestion mark.
    pub const FAIR: Self = Self::kind_of(2);
    /// It is in a fair queue, and can carry one.
    pub const FAIR_ECN: Self = Self::kind_of(3);
    /// The bufferless stage let it through free of charge. The number is its flow's, as below.
    pub const FREE: Self = Self::kind_of(4);
    /// The bufferless stage moved it above its class.
    pub const RISEN: Self = Self::kind_of(5);
    /// The bufferless stage charged its flow for it.
    pub const CHARGED: Self = Self::kind_of(6);
    /// The bufferless stage charged its flow for it, and it is to leave with a congestion mark.
    pub const MARKED: Self = Self::kind_of(7);

    const fn kind_of(kind: u16) -> Self {
        Self(kind * Self::NUMBERS as u16)
    }

    #[inline(always)]
    pub fn numbered(self, number: u16) -> Self {
        Self(self.0 | (number % Self::NUMBERS as u16))
    }

    #[inline(always)]
    pub fn number(self) -> u16 {
        self.0 % Self::NUMBERS as u16
    }

    #[inline(always)]
    pub fn is(self, kind: Self) -> bool {
        self.0 - self.number() == kind.0
    }

    /// Only the relay has stand-ins, so the qdisc is spared the comparison.
    #[inline(always)]
    pub fn is_stand_in(self) -> bool {
        cfg!(not(target_arch = "bpf")) && self == Self::STAND_IN
    }

    #[inline(always)]
    pub fn is_bufferless(self) -> bool {
        self.0 >= Self::FREE.0
    }

    #[inline(always)]
    pub fn is_charged(self) -> bool {
        self.0 >= Self::CHARGED.0
    }
}

/// `N` is a power of two. Slot zero is never used.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Packets<const N: usize> {
    /// The free slots form a stack, so that the next one used is still in the cache.
    free: u16,
    /// The highest slot that has ever been used. The memory of the others stays untouched.
    highest: u16,
    slots: [Packet; N],
}

impl<const N: usize> Packets<N> {
    /// Forgets every packet. Not for the datapath.
    pub fn clear(&mut self) {
        (self.free, self.highest) = (0, 0);
    }

    #[inline(always)]
    pub fn get(&self, slot: u16) -> &Packet {
        crate::verifier::nearby_shared(&self.slots[usize::from(slot) % N])
    }

    #[inline(always)]
    pub fn get_mut(&mut self, slot: u16) -> &mut Packet {
        crate::verifier::nearby(&mut self.slots[usize::from(slot) % N])
    }

    /// There are more slots than places, so one is free for an arrival that has no place yet.
    #[inline(always)]
    pub fn allocate(&mut self) -> u16 {
        let slot = self.free;
        if slot == 0 {
            core::hint::cold_path();
            self.highest += 1;
            return self.highest;
        }
        self.free = self.get(slot).next;
        slot
    }

    /// All but its link stays readable until the next allocation.
    #[inline(always)]
    pub fn release(&mut self, slot: u16) {
        self.get_mut(slot).next = self.free;
        self.free = slot;
    }
}
