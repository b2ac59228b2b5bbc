//! The congestion marks that flows are owed.
//!
//! A BPF qdisc cannot write to a packet, and no hook follows one. So the qdisc notes here that a
//! flow is owed a mark, and the hook before the qdisc gives it to that flow's next packet.

use super::Word;
use crate::Nanos;
use bytemuck::Zeroable;

const SLOTS: usize = 1024;
/// A flow that sends nothing for this long has no need of its mark.
const LIFETIME: Nanos = Nanos::from_millis(2000);
/// Times are kept in units of 2^24 ns, about 17 ms, of which 32 bits last over two years.
const TIME_SHIFT: u32 = 24;

/// Flows go by the kernel's own hash, which the qdisc and the hook both have.
#[derive(Zeroable)]
#[repr(C)]
pub struct OwedMarks {
    /// When the latest mark lapses, or zero once it has. It spares other packets the search.
    until: Word,
    /// A flow's hash in the high half, and in the low half when its mark lapses.
    flows: [Word; SLOTS],
}

impl OwedMarks {
    #[inline(always)]
    pub fn owe(&self, flow: u32, now: Nanos) {
        let lapses = now + LIFETIME;
        self.slot(flow).set(u64::from(flow) << 32 | u64::from(short(lapses)));
        self.until.set(lapses.0);
    }

    #[inline(always)]
    pub fn may_owe_any(&self) -> bool {
        self.until.get() != 0
    }

    #[inline(always)]
    pub fn owes(&self, flow: u32, now: Nanos) -> bool {
        if now.0 > self.until.get() {
            self.until.set(0);
        }
        let noted = self.slot(flow).get();
        let time_left = (noted as u32).wrapping_sub(short(now));
        (noted >> 32) as u32 == flow && noted != 0 && time_left <= short(LIFETIME) + 2
    }

    #[inline(always)]
    pub fn pay(&self, flow: u32) {
        self.slot(flow).set(0);
    }

    #[inline(always)]
    fn slot(&self, flow: u32) -> &Word {
        &self.flows[flow as usize % SLOTS]
    }
}

#[inline(always)]
fn short(time: Nanos) -> u32 {
    (time.0 >> TIME_SHIFT) as u32
}
