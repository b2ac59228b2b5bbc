//! Shows a packet at a tc hook to the engine's parser.

use aya_ebpf::programs::TcContext;
use scheduler_common::classify::Frame;

pub struct HookedBytes<'a>(pub &'a TcContext);

impl Frame for HookedBytes<'_> {
    #[inline(always)]
    fn readable(&self) -> u32 {
        self.0.len()
    }

    #[inline(always)]
    fn be16(&self, offset: u32) -> u16 {
        self.0.load(offset as usize).map_or(0, u16::from_be)
    }

    #[inline(always)]
    fn be32(&self, offset: u32) -> u32 {
        self.0.load(offset as usize).map_or(0, u32::from_be)
    }

    #[inline(always)]
    fn be64(&self, offset: u32) -> u64 {
        self.0.load(offset as usize).map_or(0, u64::from_be)
    }
}
