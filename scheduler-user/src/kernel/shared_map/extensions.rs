//! The map of an attachment's rules and long records, which is made when settings first need it.

#![allow(unsafe_code)]

use super::{create_array, mailbox};
use crate::kernel::bpf;
use anyhow::{Context, Result};
use memmap2::{MmapOptions, MmapRaw};
use scheduler_common::layout::{BANKS, BankId, EXTENSION_HOLDER_MAP, Extension, Header};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

const NAME: &str = "fsb_extensions";

/// An empty array of one map, and its id.
pub fn create_holder() -> Result<(OwnedFd, u32)> {
    // The kernel learns what the holder may take from a sample.
    let sample = create_array(NAME, size_of::<Extension>(), BANKS)?;
    Ok(bpf::create_map_holder(EXTENSION_HOLDER_MAP, sample.fd().as_fd())?)
}

/// One [`Extension`] for each bank, mapped into this process.
pub struct Extensions(MmapRaw);

impl Extensions {
    pub fn open(header: &Header) -> Result<Self> {
        let map = bpf::map_with_id(header.extensions.id());
        Self::map(map.context("the map of its rules is gone")?.as_fd())
    }

    /// The caller holds the lock. If it is killed half way, the next one makes another map.
    pub fn open_or_create(header: &Header) -> Result<Self> {
        if header.extensions.get() == 0 {
            let map = create_array(NAME, size_of::<Extension>(), BANKS)
                .context("cannot make a BPF map for the rules")?;
            let holder = bpf::map_with_id(header.extension_holder.id())?;
            bpf::set_first_value(holder.as_fd(), &map.fd().as_fd().as_raw_fd().to_ne_bytes())?;
            mailbox::post(header, map.fd().as_fd()).context("cannot hand the relay its rules")?;
            header.extensions.set(map.info()?.id().into());
        }
        Self::open(header)
    }

    pub fn map(map: BorrowedFd) -> Result<Self> {
        Ok(Self(MmapOptions::new().len(size_of::<[Extension; BANKS]>()).map_raw(map.as_raw_fd())?))
    }

    pub fn of(&self, bank: BankId) -> *mut Extension {
        // SAFETY: the mapping holds an extension for each bank.
        unsafe { self.0.as_mut_ptr().cast::<Extension>().add(bank.index()) }
    }
}
