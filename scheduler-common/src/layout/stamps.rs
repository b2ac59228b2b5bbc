//! The values that our hooks leave in a packet's `tc_index` and `tc_classid`.
//!
//! Only the high byte of each is ours. Cilium keeps its flags in the low byte of `tc_index`, where one skips the
//! host's firewall, and GRED picks its queue by it. The kernel copies `tc_classid` into `tc_index` when a
//! program accepts a packet, so the two fields share one set of values.

/// The high byte of either field, in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcStamp(u32);

impl TcStamp {
    const BITS: u32 = 0xff00;
    const WASHED: u32 = 0x4000;
    const CHARGED: u32 = 0x8000;
    const RETURNING: u32 = 0xc000;
    /// Releases before 0.2.0 marked returning packets with this high byte, or with the one before.
    const FORMERLY_RETURNING: u32 = 0xf600;

    pub const NONE: Self = Self(0);
    /// Tells the qdisc that the packet is one of the daemon's probes.
    pub const PROBE: Self = Self(0xfa00);

    #[inline(always)]
    pub const fn of(field: u32) -> Self {
        Self(field & Self::BITS)
    }

    /// What `field` is with this stamp in it.
    #[inline(always)]
    pub const fn put_in(self, field: u32) -> u32 {
        field & !Self::BITS | self.0
    }

    /// Tells the qdisc which code point the hook cleared.
    #[inline(always)]
    pub const fn washed(dscp: u8) -> Self {
        Self(Self::WASHED | (dscp as u32 % 64) << 8)
    }

    #[inline(always)]
    pub fn washed_dscp(self) -> Option<u8> {
        (self.0 & 0xc000 == Self::WASHED).then_some((self.0 >> 8) as u8 % 64)
    }

    /// The link with this index has been charged for the packet. It outlasts IPsec's decryption.
    #[inline(always)]
    pub const fn charged(device: u32) -> Self {
        Self(Self::CHARGED | (device % 64) << 8)
    }

    #[inline(always)]
    pub const fn is_charged(self) -> bool {
        self.0 & 0xc000 == Self::CHARGED
    }

    /// The packet is on its way back from a redirect by the attachment with this id.
    pub const fn returning(attachment: u32) -> Self {
        Self(Self::RETURNING | (attachment % 32) << 8)
    }

    #[inline(always)]
    pub const fn is_returning(self) -> bool {
        self.0 & 0xe000 == Self::RETURNING
            || self.0 == Self::FORMERLY_RETURNING
            || self.0 == Self::FORMERLY_RETURNING - 0x100
    }
}
