//! How the hook tells the qdisc which host behind NAT an incoming packet is for.
//!
//! The packet has room for 32 bits, which is an IPv4 address. An IPv6 address waits in a table, and
//! the packet carries a digest of it.

use super::Word;
use bytemuck::Zeroable;

const SLOTS: usize = 256;

#[derive(Zeroable)]
#[repr(C)]
pub struct InnerHosts([[Word; 2]; SLOTS]);

impl InnerHosts {
    /// What a packet carries when there is no such host.
    pub const NONE: u32 = 0;

    /// Returns what the packet is to carry.
    #[inline(always)]
    pub fn send(&self, host: &[u32; 4], ipv6: bool) -> u32 {
        if !ipv6 {
            return host[0];
        }
        let halves = [0, 2].map(|at| u64::from(host[at]) << 32 | u64::from(host[at + 1]));
        let (digest, slot) = (digest(halves), &self.0[digest(halves) as usize % SLOTS]);
        slot[0].set(halves[0]);
        slot[1].set(halves[1]);
        digest
    }

    /// Leaves `host` alone if the packet carries none, or another processor has just reused the slot.
    #[inline(always)]
    pub fn receive(&self, carried: u32, ipv6: bool, host: &mut [u32; 4]) {
        if carried == Self::NONE {
            return;
        }
        if !ipv6 {
            host[0] = carried;
            return;
        }
        let slot = &self.0[carried as usize % SLOTS];
        let [high, low] = [slot[0].get(), slot[1].get()];
        if digest([high, low]) == carried {
            *host = [(high >> 32) as u32, high as u32, (low >> 32) as u32, low as u32];
        }
    }
}

#[inline(always)]
fn digest([high, low]: [u64; 2]) -> u32 {
    ((high.rotate_left(29) ^ low).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}
