//! The buffers' storage: a ring of linked places for each. No move changes the order in which
//! two places are served.

use super::levels::Levels;
use crate::counters::Account;
use crate::packets::Stamp;
use crate::verifier::opaque;
use crate::{Class, MAX_CLASSES};
use bytemuck::Zeroable;

/// Names a place that is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(transparent)]
pub(crate) struct PlaceId(u16);

impl PlaceId {
    pub const NONE: Self = Self(0);
}

/// A turn at the link. It is bound to one packet, or else open to any packet of its class.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Place {
    next: u16,
    previous: u16,
    /// A bound place's packet. For an open place, one if its class's own buffer admitted it.
    link: u16,
    pub account: Account,
    /// The buffer that it is in now.
    pub buffer: Class,
    /// When it was taken, and in which buffer. An open place is stamped as unaudited, since the
    /// audit goes by the packet that gets it.
    pub stamp: Stamp,
}

impl Place {
    #[inline(always)]
    pub fn is_open(&self) -> bool {
        self.stamp.bound_index() >= MAX_CLASSES
    }

    /// Opens it to its whole class.
    #[inline(always)]
    pub fn open(&mut self, is_prompt: bool) {
        (self.stamp, self.link) = (self.stamp.unaudited(), is_prompt.into());
    }

    #[inline(always)]
    pub fn bind(&mut self, slot: u16) {
        self.link = slot;
    }

    /// The slot of a bound place's packet.
    #[inline(always)]
    pub fn slot(&self) -> u16 {
        self.link
    }

    /// Whether an open place has the bound of its class.
    #[inline(always)]
    pub fn is_prompt(&self) -> bool {
        self.link != 0
    }
}

/// Entry i anchors buffer i's ring. `N` is a power of two.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Queue<const N: usize> {
    levels: Levels,
    /// The free places form a stack, so that the next one used is still in the cache.
    free: u16,
    /// The highest place that has ever been taken. The memory of the others stays untouched.
    highest: u16,
    places: [Place; N],
}

#[inline(always)]
fn anchor(buffer: Class) -> u16 {
    buffer.index() as u16
}

impl<const N: usize> Queue<N> {
    /// The most places that can be taken.
    pub const ROOM: u32 = (N - MAX_CLASSES) as u32;

    /// Frees every place. Not for the datapath.
    pub fn clear(&mut self) {
        self.levels = Levels::zeroed();
        (self.free, self.highest) = (0, anchor(Class::BOTTOM));
        for anchor in (0..MAX_CLASSES).map(Class::new).map(anchor) {
            self.join(anchor, anchor);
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

    /// The places in `buffer` alone.
    #[inline(always)]
    pub fn len(&self, buffer: Class) -> u32 {
        self.level(buffer) - if buffer == Class::TOP { 0 } else { self.level(buffer.above()) }
    }

    #[inline(always)]
    pub fn place(&self, id: PlaceId) -> &Place {
        &self.places[usize::from(id.0) % N]
    }

    #[inline(always)]
    pub fn place_mut(&mut self, id: PlaceId) -> &mut Place {
        &mut self.places[usize::from(id.0) % N]
    }

    #[inline(always)]
    pub fn head(&self, buffer: Class) -> Option<PlaceId> {
        let number = self.place(PlaceId(anchor(buffer))).next;
        (usize::from(number) >= MAX_CLASSES).then_some(PlaceId(number))
    }

    /// The place that is served next. There must be one.
    #[inline(always)]
    pub fn first(&self) -> PlaceId {
        let mut buffers = (0..MAX_CLASSES - 1).map(Class::new);
        let buffer = buffers.find(|&buffer| self.level(buffer) != 0).unwrap_or(Class::BOTTOM);
        PlaceId(self.place(PlaceId(anchor(buffer))).next)
    }

    /// How many buffers, from the top, hold no place.
    #[inline(always)]
    pub fn vacant_buffers(&self) -> u8 {
        let is_vacant = |buffer| {
            opaque((self.level(Class::new(buffer)) as usize).wrapping_sub(1)) >> (usize::BITS - 1)
        };
        (0..MAX_CLASSES).map(is_vacant).sum::<usize>() as u8
    }

    /// The last place of buffers 0..=`limit`. There must be one.
    #[inline(always)]
    pub fn last(&self, limit: Class) -> PlaceId {
        // Its buffer comes after all that have a lower level. Counting them takes no branch, which
        // spares the verifier.
        let level = self.level(limit) as usize;
        let lower = |buffer| {
            opaque((self.level(Class::new(buffer)) as usize).wrapping_sub(level))
                >> (usize::BITS - 1)
        };
        let buffer = Class::new((0..MAX_CLASSES - 1).map(lower).sum());
        PlaceId(self.place(PlaceId(anchor(buffer))).previous)
    }

    /// Takes a place at the tail of `buffer`. Fewer than [`Self::ROOM`] must be taken.
    #[inline(always)]
    pub fn push(&mut self, buffer: Class) -> PlaceId {
        let mut id = PlaceId(self.free);
        if id == PlaceId::NONE {
            core::hint::cold_path();
            self.highest += 1;
            id = PlaceId(self.highest);
        } else {
            self.free = self.place(id).next;
        }
        self.link_last(id, buffer);
        self.levels.add(buffer);
        id
    }

    /// Frees a place, which stays readable until the next push.
    #[inline(always)]
    pub fn release(&mut self, id: PlaceId) {
        self.unlink(id);
        self.place_mut(id).next = self.free;
        self.free = id.0;
        self.levels.remove(self.place(id).buffer);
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

    /// Moves the last place of buffers 0..=`limit` to the head of the buffer below `limit`.
    #[inline(always)]
    pub fn demote_last(&mut self, limit: Class) {
        let (id, to) = (self.last(limit), limit.below());
        self.unlink(id);
        self.join(id.0, self.place(PlaceId(anchor(to))).next);
        self.join(anchor(to), id.0);
        self.levels.remove(self.place(id).buffer);
        self.levels.add(to);
        self.place_mut(id).buffer = to;
    }

    #[inline(always)]
    fn link_last(&mut self, id: PlaceId, buffer: Class) {
        self.join(self.place(PlaceId(anchor(buffer))).previous, id.0);
        self.join(id.0, anchor(buffer));
        self.place_mut(id).buffer = buffer;
    }

    #[inline(always)]
    fn unlink(&mut self, id: PlaceId) {
        let place = self.place(id);
        self.join(place.previous, place.next);
    }

    #[inline(always)]
    fn join(&mut self, first: u16, second: u16) {
        self.place_mut(PlaceId(first)).next = second;
        self.place_mut(PlaceId(second)).previous = first;
    }

    /// The places in the order of their service.
    #[cfg(test)]
    pub fn in_order(&self) -> impl Iterator<Item = PlaceId> {
        (0..MAX_CLASSES).map(Class::new).flat_map(move |buffer| {
            let next = move |id: &PlaceId| Some(PlaceId(self.place(*id).next));
            core::iter::successors(self.head(buffer), next).take(self.len(buffer) as usize)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn its_room_is_every_entry_but_the_anchors() {
        let mut queue = Queue::<16>::zeroed();
        queue.clear();
        let taken = Vec::from_iter((0..Queue::<16>::ROOM).map(|_| queue.push(Class::TOP)));
        assert!(taken.iter().map(|id| usize::from(id.0)).eq(MAX_CLASSES..16));
        assert!(queue.in_order().eq(taken));
    }
}
