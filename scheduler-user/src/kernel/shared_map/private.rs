//! The memory that a relay runs on: the attachment's map, continued by memory of its own.

#![allow(unsafe_code)]

use super::extensions::Extensions;
use super::mailbox::Mailbox;
use super::{EngineSize, SharedMap};
use anyhow::{Context, Result, ensure};
use memmap2::{Advice, MmapOptions, MmapRaw};
use rustix::mm::{MapFlags, ProtFlags, mmap};
use scheduler_common::classify::rules::RuleTables;
use scheduler_common::layout::{Header, Shared};

pub struct RelayMemory {
    whole: MmapRaw,
    rules: Rules,
}

/// Reaches the rules of the settings in use.
pub struct Rules {
    mailbox: Mailbox,
    extensions: Option<Extensions>,
}

impl RelayMemory {
    /// The attachment's one relay calls this, while it still has its privileges.
    pub fn open(map: &SharedMap) -> Result<Self> {
        ensure!(map.engine_size() == Some(EngineSize::Relay), "the map is not a relay's");
        let whole = MmapRaw::from(MmapOptions::new().len(size_of::<Shared>()).map_anon()?);
        // One huge page would be more than all that a slow link needs.
        whole.advise(Advice::NoHugePage).ok();
        let (start, length) = (whole.as_mut_ptr().cast(), EngineSize::Relay.shared_bytes());
        let (access, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::FIXED);
        // SAFETY: it replaces the start of a mapping that is ours, and that nothing has used yet.
        unsafe { mmap(start, length, access, flags, map, 0)? };
        let header = map.header();
        let extensions = (header.extensions.get() != 0).then(|| Extensions::open(header));
        let rules = Rules { mailbox: Mailbox::open(header)?, extensions: extensions.transpose()? };
        Ok(Self { whole, rules })
    }

    pub fn parts(&mut self) -> (&mut Shared, &mut Rules) {
        // SAFETY: the mapping holds a `Shared`, valid when zeroed. Others write only its atomics, the
        // free bank and idle accounts, none of which the engine reads.
        (unsafe { &mut *self.whole.as_mut_ptr().cast() }, &mut self.rules)
    }
}

impl Rules {
    /// Makes the rules readable, once settings that have any were taken up.
    pub fn fetch(&mut self) -> Result<()> {
        if self.extensions.is_none() {
            let map = self.mailbox.collect().context("the rules have not come")?;
            self.extensions = Some(Extensions::map(std::os::fd::AsFd::as_fd(&map))?);
        }
        Ok(())
    }

    pub fn in_use(&self, header: &Header) -> Option<&RuleTables> {
        let extension = self.extensions.as_ref()?.of(header.exchange().in_use());
        // SAFETY: it is mapped, and nobody writes to the bank that is in use.
        Some(unsafe { &(*extension).rules })
    }
}
