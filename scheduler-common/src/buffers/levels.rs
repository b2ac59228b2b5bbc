//! Q_i, the packets in buffers 0..=i together.

use crate::Class;
use bytemuck::{Pod, Zeroable};

/// Eight 16-bit counts in two words, so that two additions update every Q_i at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C, align(8))]
pub(super) struct Levels([u16; 8]);

/// Each buffer's row has a one for every count that includes that buffer.
const INCLUDING: [[u64; 2]; 8] = {
    let mut table = [[0; 2]; 8];
    let mut buffer = 0;
    while buffer < 8 {
        let mut ones = [0u16; 8];
        let mut level = buffer;
        while level < 8 {
            ones[level] = 1;
            level += 1;
        }
        table[buffer] = bytemuck::must_cast(ones);
        buffer += 1;
    }
    table
};

impl Levels {
    #[inline(always)]
    pub fn through(&self, buffer: Class) -> u32 {
        self.0[buffer.index()].into()
    }

    #[inline(always)]
    pub fn set(&mut self, buffer: Class, level: u32) {
        self.0[buffer.index()] = level as u16;
    }

    #[inline(always)]
    pub fn add(&mut self, buffer: Class) {
        let (words, ones) = (self.words(), &INCLUDING[buffer.index()]);
        words[0] += ones[0];
        words[1] += ones[1];
    }

    #[inline(always)]
    pub fn remove(&mut self, buffer: Class) {
        let (words, ones) = (self.words(), &INCLUDING[buffer.index()]);
        words[0] -= ones[0];
        words[1] -= ones[1];
    }

    #[inline(always)]
    fn words(&mut self) -> &mut [u64; 2] {
        bytemuck::must_cast_mut(self)
    }
}
