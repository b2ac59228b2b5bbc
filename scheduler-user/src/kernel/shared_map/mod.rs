//! An attachment's shared memory: a BPF array of one value, mapped into this process.
//!
//! The datapath writes this memory while we read it, so nothing here hands out a plain reference
//! to a part that the datapath owns.

#![allow(unsafe_code)]

mod extensions;
mod mailbox;
mod private;
mod size;
mod view;

pub use private::{RelayMemory, Rules};
pub use size::EngineSize;
pub use view::View;

use super::{bpf, failed_with};
use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapInfo, MapType};
use aya_obj::generated::{BPF_F_MMAPABLE, bpf_map_type};
use bytemuck::Pod;
use memmap2::{MmapOptions, MmapRaw};
use scheduler_common::counters::Counters;
use scheduler_common::layout::{Header, Identity, MAGIC, VERSION, Word};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{Ordering, fence};

const NAME: &str = "fsb_shared";
/// The room after the engine, which only user space knows of.
pub const ANNEX_WORDS: usize = size_of::<Counters>() / 8 + 128;
/// The room after the annex, where the daemon says what its probes have found.
pub const FINDINGS_WORDS: usize = 256;

/// Keeps only the header mapped: every mapped page counts as this process's memory.
pub struct SharedMap {
    map: MapData,
    id: u32,
    size: usize,
    header: MmapRaw,
    /// It keeps a long record readable for as long as this handle lasts.
    extension_holder: Option<OwnedFd>,
}

impl SharedMap {
    /// A new map, with an empty queue and no settings.
    pub fn create(identity: Identity, engine: EngineSize) -> Result<Self> {
        let map = create_array(NAME, engine.map_bytes(), 1)?;
        let info = map.info()?;
        let mut shared = Self::new(map, &info)?;
        let (holder, id) = extensions::create_holder()?;
        shared.header().extension_holder.set(id.into());
        shared.extension_holder = Some(holder);
        View::new(shared.words()?, engine).clear_engine();
        // SAFETY: the mapping holds a header, and nothing uses the map yet.
        unsafe {
            (&raw mut (*shared.header.as_mut_ptr().cast::<Header>()).identity)
                .write_volatile(identity)
        };
        Ok(shared)
    }

    pub fn open(id: u32) -> Result<Self> {
        let map = MapData::from_id(id)?;
        let info = map.info()?;
        ensure!(Self::is_ours(&info), "the map {id} is not fsb's");
        let mut shared = Self::new(map, &info)?;
        if shared.has_this_layout() {
            // It is gone only if the attachment is.
            shared.extension_holder = bpf::map_with_id(shared.header().extension_holder.id()).ok();
        }
        Ok(shared)
    }

    /// The maps of every network namespace, oldest first.
    pub fn all() -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for info in aya::maps::loaded_maps() {
            let opened = info
                .map_err(Into::into)
                .and_then(|info| Self::is_ours(&info).then(|| Self::open(info.id())).transpose());
            match opened {
                Ok(shared) => {
                    all.extend(shared.filter(|shared| shared.header().identity.magic == MAGIC))
                }
                // The kernel has freed it since it was listed.
                Err(error) if failed_with(&error, &[libc::ENOENT]) => {}
                Err(error) => return Err(error).context("cannot list the kernel's BPF maps"),
            }
        }
        Ok(all)
    }

    /// Whether the kernel still has the map with this id.
    pub fn exists(id: u32) -> bool {
        MapInfo::from_id(id).is_ok()
    }

    fn is_ours(info: &MapInfo) -> bool {
        info.name_as_str() == Some(NAME)
            && info.map_type().is_ok_and(|kind| kind == MapType::Array)
            && info.map_flags() & BPF_F_MMAPABLE != 0
            && info.value_size() as usize >= size_of::<Header>()
    }

    fn new(map: MapData, info: &MapInfo) -> Result<Self> {
        let header =
            MmapOptions::new().len(size_of::<Header>()).map_raw(map.fd().as_fd().as_raw_fd())?;
        Ok(Self {
            map,
            id: info.id(),
            size: info.value_size() as usize,
            header,
            extension_holder: None,
        })
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Of another layout than this, only the first 160 bytes may be used.
    pub fn header(&self) -> &Header {
        // SAFETY: the mapping holds a header. Its identity is written once, and the rest is atomic.
        unsafe { &*self.header.as_ptr().cast() }
    }

    /// `None` for a map of another layout.
    pub fn engine_size(&self) -> Option<EngineSize> {
        EngineSize::of_map(self.size).filter(|_| self.header().identity.version == VERSION)
    }

    pub fn has_this_layout(&self) -> bool {
        self.engine_size().is_some()
    }

    pub fn view(&self) -> Result<View> {
        let engine = self.engine_size().with_context(|| {
            format!(
                "it was attached by another release of fsb, whose layout version {} this one ({VERSION}) does not know; \
                 use that release, or detach and attach again",
                self.header().identity.version
            )
        })?;
        Ok(View::new(self.words()?, engine))
    }

    /// The map through which programs find the extensions.
    pub fn extension_holder(&self) -> Result<BorrowedFd<'_>> {
        Ok(self.extension_holder.as_ref().context("the attachment has been removed")?.as_fd())
    }

    pub fn words(&self) -> Result<Words> {
        Ok(Words(MmapOptions::new().len(self.size).map_raw(self.as_fd().as_raw_fd())?))
    }
}

fn create_array(name: &str, value_bytes: usize, entries: usize) -> Result<MapData> {
    let array = bpf_map_type::BPF_MAP_TYPE_ARRAY as u32;
    let definition =
        aya_obj::Map::new_from_params(array, 4, value_bytes as u32, entries as u32, BPF_F_MMAPABLE);
    Ok(MapData::create(definition, name, None)?)
}

impl AsFd for SharedMap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.fd().as_fd()
    }
}

/// The whole of a map, of any layout.
pub struct Words(MmapRaw);

impl std::ops::Deref for Words {
    type Target = [Word];

    fn deref(&self) -> &[Word] {
        // SAFETY: the mapping is aligned and this long, and any bits make a word, which is atomic.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }
}

/// A copy of the value that `words` start with, taken in order, so that each counter is whole.
pub fn load<T: Pod>(words: &[Word]) -> Box<T> {
    let mut copy: Box<T> = bytemuck::zeroed_box();
    fence(Ordering::Acquire);
    let places = bytemuck::bytes_of_mut(&mut *copy).as_chunks_mut().0;
    for (place, word) in places.iter_mut().zip(&words[..size_of::<T>() / 8]) {
        *place = word.atomic().load(Ordering::Acquire).to_ne_bytes();
    }
    copy
}

pub fn store<T: Pod>(value: &T, words: &[Word]) {
    for (word, bytes) in words.iter().zip(bytemuck::bytes_of(value).as_chunks().0) {
        word.set(u64::from_ne_bytes(*bytes));
    }
}
