//! A value that several programs read and write at once.

#![allow(unsafe_code)]

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The BPF target has atomics of this one size only, and cannot compile their loads and stores.
#[repr(transparent)]
pub struct Word(AtomicU64);

// SAFETY: zero is a valid `AtomicU64`. bytemuck says so too, but not for the BPF target.
unsafe impl bytemuck::Zeroable for Word {}

impl Word {
    #[inline(always)]
    pub fn get(&self) -> u64 {
        if cfg!(target_arch = "bpf") {
            // SAFETY: the word is live and aligned, and BPF reads such a word in one access.
            return unsafe { self.0.as_ptr().read_volatile() };
        }
        self.0.load(Relaxed)
    }

    /// Reads a word that holds the number of a device, program or process.
    #[inline(always)]
    pub fn id(&self) -> u32 {
        self.get() as u32
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        if cfg!(target_arch = "bpf") {
            // SAFETY: as in `get`.
            return unsafe { self.0.as_ptr().write_volatile(value) };
        }
        self.0.store(value, Relaxed);
    }

    #[inline(always)]
    pub fn atomic(&self) -> &AtomicU64 {
        &self.0
    }
}
