//! The open places that a class holds, so that it can give up the right one.

use crate::buffers::{PlaceId, Queue};
use crate::verifier::{lesser, mask_if_any};
use crate::{Class, MAX_CLASSES, PerClass, Settings};
use bytemuck::Zeroable;

/// The places that one buffer admitted, chained in the order in which they were taken.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Chain {
    newest: PlaceId,
    len: u16,
}

/// A class's open places, grouped by the buffer that admitted them.
#[derive(Clone, Copy, Zeroable)]
#[repr(transparent)]
pub(crate) struct OpenPlaces(PerClass<Chain>);

impl OpenPlaces {
    #[inline(always)]
    pub fn admitted_to(&self, buffer: Class) -> u32 {
        self.0[buffer].len.into()
    }

    /// It means nothing if `buffer` admitted none.
    #[inline(always)]
    pub fn newest(&self, buffer: Class) -> PlaceId {
        self.0[buffer].newest
    }

    /// Opens a place that was just taken in `buffer`.
    #[inline(always)]
    pub fn add<const N: usize>(&mut self, queue: &mut Queue<N>, buffer: Class, id: PlaceId) {
        let chain = &mut self.0[buffer];
        queue.open(id, chain.newest);
        (chain.newest, chain.len) = (id, chain.len + 1);
    }

    /// Forgets a place that `buffer` admitted, which the caller then frees.
    #[inline(always)]
    pub fn remove<const N: usize>(&mut self, queue: &mut Queue<N>, buffer: Class, id: PlaceId) {
        let chain = &mut self.0[buffer];
        chain.len -= 1;
        if chain.newest == id {
            chain.newest = queue.place(id).older();
        } else {
            queue.unchain(id);
        }
    }

    /// Frees the newest place that `buffer` admitted.
    #[inline(always)]
    pub fn give_up<const N: usize>(&mut self, queue: &mut Queue<N>, buffer: Class) {
        let id = self.newest(buffer);
        self.remove(queue, buffer, id);
        queue.release(id);
    }

    /// The buffer that admitted the place whose bound ends last. There must be a place.
    #[inline(never)]
    pub fn latest_due<const N: usize>(&self, settings: &Settings, queue: &Queue<N>) -> Class {
        const END_OF_TIME: u64 = (1 << 60) - 1;
        // The buffer rides in the low bits of the time that is left, so one minimum finds both.
        let left = |buffer: Class| {
            let Chain { newest, len } = self.0[buffer];
            let due = (settings.due(queue.place(newest).stamp).0 + 1) & mask_if_any(len.into());
            END_OF_TIME.wrapping_sub(due) * MAX_CLASSES as u64 + buffer.index() as u64
        };
        Class::new((0..MAX_CLASSES).map(Class::new).map(left).fold(u64::MAX >> 1, lesser) as usize)
    }
}
