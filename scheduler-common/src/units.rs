//! Times, sizes, rates and class numbers.

use bytemuck::{Pod, Zeroable};
use core::ops::{Add, AddAssign, Index, IndexMut};

pub const MAX_CLASSES: usize = 8;
/// Slots in a queue. Each buffer keeps one as its anchor.
pub const SLOTS: usize = 1 << 16;
/// The largest K_M. The slots above it are for the packets that some rules admit beyond K_M.
pub const MAX_THRESHOLD: u16 = 65_500;

/// `a - b`, or zero if that is negative, for values below 2^63. BPF does it in a third of the
/// instructions of `saturating_sub`.
#[inline(always)]
pub(crate) const fn saturating_sub(a: u64, b: u64) -> u64 {
    let difference = a.wrapping_sub(b);
    if difference.cast_signed() < 0 { 0 } else { difference }
}

/// A duration, or a time on the monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Nanos(pub u64);

impl Nanos {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis * 1_000_000)
    }

    /// The time from `earlier` until this one, or zero if there is none.
    #[inline(always)]
    pub const fn since(self, earlier: Self) -> Self {
        Self(saturating_sub(self.0, earlier.0))
    }
}

impl Add for Nanos {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for Nanos {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

/// The size of a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Bytes(pub u32);

/// A link's speed in bits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    pub const MIN: Self = Self(1_000);
    pub const MAX: Self = Self(400_000_000_000);
}

/// A rate as nanoseconds a byte, in fixed point, so that the datapath never divides.
///
/// Twenty bits of fraction are right to 0.003% at [`Rate::MAX`], and leave room for a packet of
/// 2 MB at [`Rate::MIN`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Pace(u64);

impl Pace {
    const FRACTION_BITS: u32 = 20;

    pub const fn of(rate: Rate) -> Self {
        Self(((8_000_000_000 << Self::FRACTION_BITS) + rate.0 / 2) / rate.0)
    }

    /// The link time of `size`, rounded down.
    #[inline(always)]
    pub fn time(self, size: Bytes) -> Nanos {
        self.time_carrying(size, &mut 0)
    }

    /// As [`Self::time`], but parts of a nanosecond add up in `carry` from call to call.
    #[inline(always)]
    pub(crate) fn time_carrying(self, size: Bytes, carry: &mut u64) -> Nanos {
        let exact = u64::from(size.0) * self.0 + *carry;
        *carry = exact & ((1 << Self::FRACTION_BITS) - 1);
        Nanos(exact >> Self::FRACTION_BITS)
    }

    /// The pace of this rate divided by `divisor`.
    pub(crate) fn slowed(self, divisor: u64) -> Self {
        Self(self.0 * divisor)
    }

    /// The bytes sent in `time`. Not for the datapath.
    pub(crate) fn bytes_in(self, time: Nanos) -> u64 {
        (time.0 << Self::FRACTION_BITS) / self.0
    }

    /// The link time of `count` packets of `size`, rounded up. Not for the datapath.
    pub fn time_of_many(self, size: Bytes, count: u64) -> Nanos {
        let exact = (u128::from(size.0) * u128::from(self.0)).saturating_mul(count.into());
        Nanos(u64::try_from(exact.div_ceil(1 << Self::FRACTION_BITS)).unwrap_or(u64::MAX))
    }
}

/// A class, or the buffer of the same number. Class 0 is the highest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Class(u8);

impl Class {
    pub const TOP: Self = Self(0);
    pub const BOTTOM: Self = Self(MAX_CLASSES as u8 - 1);

    /// Takes `index` modulo [`MAX_CLASSES`].
    #[inline(always)]
    pub const fn new(index: usize) -> Self {
        Self((index % MAX_CLASSES) as u8)
    }

    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize % MAX_CLASSES
    }

    /// The next lower class.
    #[inline(always)]
    pub(crate) const fn below(self) -> Self {
        Self::new(self.index() + 1)
    }

    /// The next higher class.
    #[inline(always)]
    pub(crate) const fn above(self) -> Self {
        Self::new(self.index().wrapping_sub(1))
    }

    /// The classes under this one, down to `last`.
    #[inline(always)]
    pub(crate) fn lower_to(self, last: Self) -> impl Iterator<Item = Self> {
        (self.index() + 1..last.index() + 1).map(Self::new)
    }
}

/// One value for each class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Zeroable)]
#[repr(transparent)]
pub struct PerClass<T>(pub [T; MAX_CLASSES]);

impl<T> Index<Class> for PerClass<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, class: Class) -> &T {
        &self.0[class.index()]
    }
}

impl<T> IndexMut<Class> for PerClass<T> {
    #[inline(always)]
    fn index_mut(&mut self, class: Class) -> &mut T {
        &mut self.0[class.index()]
    }
}
