//! A queue of packets, linked through their slots.

use crate::packets::Packets;
use bytemuck::Zeroable;

/// Zero names no slot.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Fifo {
    pub head: u16,
    /// It means nothing while there is no head.
    tail: u16,
}

impl Fifo {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.head == 0
    }

    #[inline(always)]
    fn last(&self) -> Option<u16> {
        (!self.is_empty()).then_some(self.tail)
    }

    /// The packet's own link must be zero.
    #[inline(always)]
    pub fn push<const N: usize>(&mut self, packets: &mut Packets<N>, slot: u16) {
        match self.last() {
            Some(last) => packets.get_mut(last).next = slot,
            None => self.head = slot,
        }
        self.tail = slot;
    }

    #[inline(always)]
    pub fn pop<const N: usize>(&mut self, packets: &Packets<N>) {
        self.head = packets.get(self.head).next;
    }
}
