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

use super::{bpf, failed_with, programs};
use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapInfo, MapType};
use aya_obj::generated::{BPF_F_MMAPABLE, bpf_map_type};
use memmap2::{MmapOptions, MmapRaw};
use scheduler_common::layout::{Header, Identity, MAGIC, VERSION, Word};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

const NAME: &str = "fsb_shared";

/// Keeps only the header mapped: every mapped page counts as this process's memory.
pub struct SharedMap {
    map: MapData,
    id: u32,
    size: usize,
    header: MmapRaw,
    /// Nothing else keeps a new map's holder in being until a program has it.
    extension_holder: Option<OwnedFd>,
}

impl SharedMap {
    /// A new map, with an empty queue and no settings. The `manifest` follows the engine, and is
    /// followed by `annex_bytes` of zeros.
    pub fn create(
        identity: Identity,
        engine: EngineSize,
        manifest: &[u8],
        annex_bytes: usize,
    ) -> Result<Self> {
        let start = engine.shared_bytes();
        let map = create_array(NAME, start + manifest.len().next_multiple_of(8) + annex_bytes, 1)?;
        let info = map.info()?;
        let mut shared = Self::new(map, &info)?;
        let (holder, id) = extensions::create_holder()?;
        shared.header().extension_holder.set(id.into());
        shared.extension_holder = Some(holder);
        let words = shared.words()?;
        store(manifest, &words[start / 8..]);
        shared.header().manifest.start.set(start as u64);
        shared.header().manifest.bytes.set(manifest.len() as u64);
        View::new(words, engine).clear_engine();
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
        Self::new(map, &info)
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

    /// Of another build's map, only the fixed part may be used.
    pub fn header(&self) -> &Header {
        // SAFETY: the mapping holds a header. Its identity is written once, and the rest is atomic.
        unsafe { &*self.header.as_ptr().cast() }
    }

    /// It means something only for a map of this build.
    pub fn engine_size(&self) -> Option<EngineSize> {
        let size = EngineSize::with_shared_bytes(self.header().manifest.start.get() as usize);
        size.filter(|size| {
            self.header().identity.version == VERSION && size.shared_bytes() <= self.size
        })
    }

    /// Whether its datapath is this binary's, and so has the same structs.
    pub fn runs_these_programs(&self) -> bool {
        let identity = &self.header().identity;
        self.engine_size().is_some() && identity.build == programs::build(identity.backend)
    }

    pub fn view(&self) -> Result<View> {
        let engine = self.engine_size().filter(|_| self.runs_these_programs());
        Ok(View::new(self.words()?, engine.context("the map is of another build")?))
    }

    /// The map through which this build's programs find the extensions.
    pub fn extension_holder(&self) -> Result<OwnedFd> {
        let id = self.header().extension_holder.id();
        let holder =
            self.extension_holder.as_ref().map_or_else(|| bpf::map_with_id(id), OwnedFd::try_clone);
        holder.context("the attachment has been removed")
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

/// Keeps the map with this id in being, if it still is.
pub fn hold(id: u32) -> Option<OwnedFd> {
    bpf::map_with_id(id).ok()
}

/// The whole of a map, of any layout.
pub struct Words(MmapRaw);

impl Words {
    /// At least the first `bytes` of the mappable array with this id.
    pub fn of_map(id: u32, bytes: usize) -> Result<Self> {
        let map = bpf::map_with_id(id)?;
        Ok(Self(MmapOptions::new().len(bytes.next_multiple_of(8)).map_raw(map.as_raw_fd())?))
    }
}

impl std::ops::Deref for Words {
    type Target = [Word];

    fn deref(&self) -> &[Word] {
        // SAFETY: the mapping is aligned and this long, and any bits make a word, which is atomic.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }
}

/// Writes `bytes` at the start of `words`, and fills the last word up with zeros.
pub fn store(bytes: &[u8], words: &[Word]) {
    for (word, bytes) in words.iter().zip(bytes.chunks(8)) {
        let mut whole = [0; 8];
        whole[..bytes.len()].copy_from_slice(bytes);
        word.set(u64::from_ne_bytes(whole));
    }
}
