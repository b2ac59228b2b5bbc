//! An attachment's shared memory: a BPF array of one value, mapped into this process.
//!
//! The datapath writes this memory while we read it, so nothing here hands out a plain reference
//! to a part that the datapath owns.

#![allow(unsafe_code)]

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapInfo, MapType};
use aya_obj::generated::{BPF_F_MMAPABLE, bpf_map_type};
use bytemuck::Pod;
use memmap2::{MmapOptions, MmapRaw};
use scheduler_common::counters::{Account, ClassCounters, Counters};
use scheduler_common::layout::{
    Bank, BankId, Exchange, Header, Identity, MAGIC, RECORD_BYTES, Shared, VERSION, Word,
};
use scheduler_common::{FlowTables, Scheduler, Settings};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::{Ordering, fence};

const NAME: &str = "fsb_shared";
/// The room after the [`Shared`], which only user space knows of.
pub const ANNEX_WORDS: usize = 2 * size_of::<Counters>() / 8 + 128;
/// The room after the annex, where the daemon says what its probes have found.
pub const FINDINGS_WORDS: usize = 256;
const MAP_BYTES: usize = size_of::<Shared>() + 8 * (ANNEX_WORDS + FINDINGS_WORDS);

/// Keeps only the header mapped: every mapped page counts as this process's memory.
pub struct SharedMap {
    map: MapData,
    id: u32,
    size: usize,
    header: MmapRaw,
}

impl SharedMap {
    /// A new map, with an empty queue and no settings.
    pub fn create(identity: Identity) -> Result<Self> {
        let array = bpf_map_type::BPF_MAP_TYPE_ARRAY as u32;
        let definition =
            aya_obj::Map::new_from_params(array, 4, MAP_BYTES as u32, 1, BPF_F_MMAPABLE);
        let map = MapData::create(definition, NAME, None)?;
        let info = map.info()?;
        let shared = Self::new(map, &info)?;
        // SAFETY: the mapping holds a header, and nothing uses the map yet.
        unsafe {
            (&raw mut (*shared.header.as_mut_ptr().cast::<Header>()).identity)
                .write_volatile(identity)
        };
        shared.view()?.datapath().scheduler.clear();
        Ok(shared)
    }

    pub fn open(id: u32) -> Result<Self> {
        let map = MapData::from_id(id)?;
        let info = map.info()?;
        ensure!(Self::is_ours(&info), "the map {id} is not fsb's");
        Self::new(map, &info)
    }

    /// Those of every network namespace, oldest first.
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
                Err(error) if super::failed_with(&error, &[libc::ENOENT]) => {}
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
        Ok(Self { map, id: info.id(), size: info.value_size() as usize, header })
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

    pub fn has_this_layout(&self) -> bool {
        self.header().identity.version == VERSION && self.size == MAP_BYTES
    }

    pub fn view(&self) -> Result<View> {
        ensure!(
            self.has_this_layout(),
            "it was attached by another release of fsb, whose layout version {} this one ({VERSION}) does not know; \
             use that release, or detach and attach again",
            self.header().identity.version
        );
        self.words().map(View)
    }

    pub fn words(&self) -> Result<Words> {
        Ok(Words(MmapOptions::new().len(self.size).map_raw(self.as_fd().as_raw_fd())?))
    }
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

/// The whole of a map of this layout.
pub struct View(Words);

impl View {
    fn shared(&self) -> *mut Shared {
        self.0.0.as_mut_ptr().cast()
    }

    pub fn annex(&self) -> &[Word] {
        &self.0[size_of::<Shared>() / 8..][..ANNEX_WORDS]
    }

    pub fn findings(&self) -> &[Word] {
        &self.0[size_of::<Shared>() / 8 + ANNEX_WORDS..]
    }

    fn header(&self) -> &Header {
        // SAFETY: as in `SharedMap::header`.
        unsafe { &(*self.shared()).header }
    }

    fn bank(&self, bank: BankId) -> *mut Bank {
        // SAFETY: the mapping holds a `Shared`, and the index is within its banks.
        unsafe { &raw mut (*self.shared()).banks[bank.index()] }
    }

    /// The newest settings with their record. Needs no lock.
    pub fn newest(&self) -> (Settings, Vec<u8>) {
        loop {
            let before = self.header().exchange();
            fence(Ordering::Acquire);
            let bank = self.bank(before.newest());
            // SAFETY: the bank is mapped and the length is cut to fit. Writers store only valid
            // values, byte by byte for the enums, and a copy that they overlapped is thrown away.
            let copy = unsafe {
                let length =
                    ((&raw const (*bank).record_length).read_volatile() as usize).min(RECORD_BYTES);
                let mut record = vec![0; length];
                std::ptr::copy_nonoverlapping(
                    (&raw const (*bank).record).cast(),
                    record.as_mut_ptr(),
                    length,
                );
                ((&raw const (*bank).settings).read_volatile(), record)
            };
            fence(Ordering::Acquire);
            if self.header().exchange().changes() == before.changes() {
                return copy;
            }
        }
    }

    /// The settings that the datapath last took up. The caller holds the lock.
    pub fn in_use(&self) -> Settings {
        // SAFETY: the bank is mapped, and only the lock's holder writes banks.
        unsafe { (*self.bank(self.header().exchange().in_use())).settings }
    }

    /// Fills the free bank, and then makes it the newest. The caller holds the lock.
    pub fn publish(&mut self, fill: impl FnOnce(&mut Bank)) {
        let bank = self.header().exchange().free();
        fence(Ordering::Acquire);
        // SAFETY: the datapath never reads the free bank, and only the lock's holder writes it.
        fill(unsafe { &mut *self.bank(bank) });
        let publish = |word| Some(Exchange(word).published(bank).0);
        let _ = self.header().exchange.atomic().fetch_update(
            Ordering::SeqCst,
            Ordering::SeqCst,
            publish,
        );
    }

    pub fn counters(&self) -> Box<Counters> {
        load(&self.0[std::mem::offset_of!(Shared, scheduler.counters) / 8..])
    }

    pub fn account(&self, account: Account) -> Box<ClassCounters> {
        let accounts = std::mem::offset_of!(Shared, scheduler.counters.accounts);
        load(&self.0[(accounts + account.index() * size_of::<ClassCounters>()) / 8..])
    }

    /// A copy that may be torn, which is good enough to show who is sending.
    pub fn flow_tables(&self) -> Box<FlowTables> {
        let mut copy: Box<FlowTables> = bytemuck::zeroed_box();
        // SAFETY: the mapping holds a `Shared`, which has the tables at this offset. Each of their
        // fields is a number or a single byte, so any mix of two valid states is valid too.
        unsafe {
            let scheduler = &raw const (*self.shared()).scheduler;
            let tables = scheduler.byte_add(Scheduler::FLOW_TABLES_OFFSET).cast::<FlowTables>();
            tables.copy_to_nonoverlapping(&raw mut *copy, 1);
        }
        copy
    }

    /// Clears an account that no settings and no queued packet refer to.
    pub fn clear_account(&mut self, account: Account) {
        let zero: ClassCounters = bytemuck::Zeroable::zeroed();
        // SAFETY: the account is mapped, and the datapath has no reason to touch it.
        unsafe {
            (&raw mut (*self.shared()).scheduler.counters.accounts[account.index()])
                .write_volatile(zero)
        };
    }

    /// For the one process that runs the engine, or sets it up before any does.
    pub fn datapath(&mut self) -> &mut Shared {
        // SAFETY: the mapping holds a `Shared`, valid when zeroed. Other processes write only the
        // header's atomics, the free bank and idle accounts, none of which the engine reads.
        unsafe { &mut *self.shared() }
    }
}
