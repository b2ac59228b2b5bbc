//! Estimates how many flows each address has, so that a flow can count against the busier of its two.

use bytemuck::Zeroable;

/// An address forgets a flow that was not among one or two runs of this many of its packets.
const RUN: u32 = 256;

/// Each flow sets one of 32 bits, so loads above a hundred look alike.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Load {
    flows: u32,
    flows_in_last_run: u32,
    packets: u32,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(transparent)]
pub(super) struct Loads<const N: usize>([Load; N]);

impl<const N: usize> Loads<N> {
    /// Counts a packet, and says whether its far host has more flows than its near one.
    #[inline(never)]
    pub fn far_is_busier(&mut self, near: u32, far: u32, flow: u64) -> bool {
        let bit = 1 << (flow >> 59);
        self.count(far, bit) > self.count(near, bit)
    }

    #[inline(always)]
    fn count(&mut self, host: u32, bit: u32) -> u32 {
        let load = &mut self.0[host as usize % N];
        load.packets = (load.packets + 1) % RUN;
        if load.packets == 0 {
            load.flows_in_last_run = core::mem::take(&mut load.flows);
        }
        load.flows |= bit;
        (load.flows | load.flows_in_last_run).count_ones()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_busier_by_the_flows_of_its_last_two_runs() {
        let (mut loads, flow) = (Loads::<8>::zeroed(), |number: u64| number << 59);
        assert!(!loads.far_is_busier(1, 2, flow(0)), "a tie goes to the near host");
        (1..4).for_each(|number| _ = loads.far_is_busier(3, 2, flow(number)));
        let busier = (0..1000).take_while(|_| loads.far_is_busier(1, 2, flow(0))).count();
        assert_eq!(busier as u32, 2 * RUN - 5);
    }
}
