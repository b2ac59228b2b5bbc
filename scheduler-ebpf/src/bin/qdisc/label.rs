//! What the last hook tells the qdisc about a packet, in the 16 bits of `tc_classid`.

use scheduler_common::layout::linkage::Field;
use scheduler_ebpf::redirect::Hooked;
use scheduler_ebpf::{kernel::Skb, load};

/// The values are unlikely in a packet that has gone round our hook.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Label(u16);

impl Label {
    pub const NONE: Self = Self(0);
    pub const PROBE: Self = Self(0xf5ba);
    const WASHED: u16 = 0xf5c0;

    #[inline(always)]
    pub fn washed(dscp: u8) -> Self {
        Self(Self::WASHED | u16::from(dscp))
    }

    #[inline(always)]
    pub fn put_on(self, packet: &mut Hooked) {
        packet.fields_mut().tc_classid = self.0.into();
    }

    #[inline(always)]
    pub fn of(skb: &Skb) -> Self {
        Self(load!(skb.pointer(), ClassId: u16) as u16)
    }

    #[inline(always)]
    pub fn washed_dscp(self) -> Option<u8> {
        (self.0 & !63 == Self::WASHED).then_some(self.0 as u8 % 64)
    }
}
