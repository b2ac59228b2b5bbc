//! Reads and changes an attachment of this build, through the engine's own types, while its datapath runs.

#![allow(unsafe_code)]

use super::extensions::Extensions;
use super::{EngineSize, Words};
use crate::kernel::programs::stable_hash;
use anyhow::Result;
use bytemuck::Zeroable;
use scheduler_common::census::{Entry, FlowFacts};
use scheduler_common::classify::Address;
use scheduler_common::classify::rules::RuleTables;
use scheduler_common::counters::{Account, ClassCounters, Counters};
use scheduler_common::layout::fast_path::FastPath;
use scheduler_common::layout::{Bank, BankId, Exchange, Header, Shared, Word};
use scheduler_common::{CompactScheduler, Scheduler, Settings};
use std::mem::offset_of;
use std::sync::atomic::{Ordering, fence};

const ENGINE: usize = offset_of!(Shared, scheduler);
const COUNTERS: usize = offset_of!(Shared, scheduler.counters);
const _: () = assert!(COUNTERS == offset_of!(Shared<CompactScheduler>, scheduler.counters));

pub struct View {
    words: Words,
    engine: EngineSize,
}

impl View {
    pub(super) fn new(words: Words, engine: EngineSize) -> Self {
        Self { words, engine }
    }

    /// All that comes before the engine.
    fn shared(&self) -> *mut Shared<()> {
        self.words.0.as_mut_ptr().cast()
    }

    fn engine<Engine>(&self) -> *mut Engine {
        self.words.0.as_mut_ptr().wrapping_add(ENGINE).cast()
    }

    pub fn words(&self) -> &[Word] {
        &self.words
    }

    fn header(&self) -> &Header {
        // SAFETY: as in `SharedMap::header`.
        unsafe { &(*self.shared()).header }
    }

    fn fast_path(&self) -> &FastPath {
        // SAFETY: it is mapped, and all of it is atomic.
        unsafe { &(*self.shared()).fast_path }
    }

    fn bank(&self, bank: BankId) -> *mut Bank {
        // SAFETY: the banks are mapped, and the index is within them.
        unsafe { &raw mut (*self.shared()).banks[bank.index()] }
    }

    /// Prepares the engine of a new map. A relay clears its own engine.
    pub(super) fn clear_engine(&mut self) {
        // SAFETY: the map holds an engine of this type, valid when zeroed, and nothing uses it yet.
        unsafe {
            match self.engine {
                EngineSize::Compact => (*self.engine::<CompactScheduler>()).clear(),
                EngineSize::Full => (*self.engine::<Scheduler>()).clear(),
                EngineSize::Relay => {}
            }
        }
    }

    /// The newest settings. Needs no lock.
    pub fn newest(&self) -> Settings {
        loop {
            let before = self.header().exchange();
            fence(Ordering::Acquire);
            // SAFETY: the bank is mapped. Writers of this build store only valid values, byte by
            // byte for the enums.
            let copy =
                unsafe { (&raw const (*self.bank(before.newest())).settings).read_volatile() };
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

    /// The bank that the lock's holder may fill.
    pub fn free_bank(&self) -> BankId {
        let id = self.header().exchange().free();
        fence(Ordering::Acquire);
        id
    }

    fn bank_to_fill(&mut self, id: BankId) -> &mut Bank {
        let exchange = self.header().exchange();
        assert!(id != exchange.newest() && id != exchange.in_use(), "the bank is not free");
        // SAFETY: the datapath never takes up a free bank, and only the lock's holder writes one.
        unsafe { &mut *self.bank(id) }
    }

    /// Fills the extension of a free bank. The `rules` must follow from the `record` alone.
    pub fn extend(&mut self, id: BankId, record: &[u8], rules: Option<&RuleTables>) -> Result<()> {
        // Autorate changes the rate many times a second, and never the extension.
        let digest = stable_hash(record.iter()) | 1;
        if digest == self.bank_to_fill(id).extended_for {
            return Ok(());
        }
        let extensions = Extensions::open_or_create(self.header())?;
        let bank = self.bank_to_fill(id);
        // SAFETY: as for the bank.
        let extension = unsafe { &mut *extensions.of(id) };
        bank.extended_for = 0;
        fence(Ordering::Release);
        extension.record[..record.len()].copy_from_slice(record);
        if let Some(rules) = rules {
            // An assignment might take the tables through the stack.
            std::slice::from_mut(&mut extension.rules).copy_from_slice(std::slice::from_ref(rules));
        }
        fence(Ordering::Release);
        bank.extended_for = digest;
        Ok(())
    }

    /// Fills a free bank, and then makes it the newest. The caller holds the lock.
    pub fn publish(&mut self, id: BankId, settings: &Settings) {
        self.bank_to_fill(id).settings = *settings;
        let publish = |word| Some(Exchange(word).published(id).0);
        let exchange = self.header().exchange.atomic();
        let _ = exchange.fetch_update(Ordering::SeqCst, Ordering::SeqCst, publish);
    }

    /// A copy that is taken in order, so that each counter is whole.
    pub fn account(&self, account: Account) -> ClassCounters {
        let mut counters = ClassCounters::zeroed();
        let places: &mut [u64] = bytemuck::cast_slice_mut(std::slice::from_mut(&mut counters));
        for (place, word) in places.iter_mut().zip(self.words_of(account)) {
            *place = word.atomic().load(Ordering::Acquire);
        }
        self.fast_path().passed(account).add_to(&mut counters);
        counters
    }

    fn words_of(&self, account: Account) -> &[Word] {
        const BYTES: usize = size_of::<ClassCounters>();
        let start = COUNTERS + offset_of!(Counters, accounts) + account.index() * BYTES;
        &self.words[start / 8..][..BYTES / 8]
    }

    /// Clears an account that no settings and no queued packet refer to.
    pub fn clear_account(&mut self, account: Account) {
        let passed = self.fast_path().passed(account);
        let all = self.words_of(account).iter().chain([&passed.packets, &passed.bytes]);
        all.for_each(|word| word.set(0));
    }

    /// Reads the tables from a copy that may be torn, which is good enough to show who is sending.
    pub fn flow_tables(&self) -> FlowTables {
        match self.engine {
            EngineSize::Compact => FlowTables::copied(self.engine::<CompactScheduler>()),
            _ => FlowTables::copied(self.engine::<Scheduler>()),
        }
    }
}

pub struct FlowTables {
    pub hosts: Vec<Entry<Option<Address>>>,
    pub flows: Vec<Entry<FlowFacts>>,
}

impl FlowTables {
    fn copied<const N: usize, const FLOWS: usize, const HOSTS: usize, const METERED: usize>(
        engine: *const Scheduler<N, FLOWS, HOSTS, METERED>,
    ) -> Self {
        let mut copy: Box<Scheduler<N, FLOWS, HOSTS, METERED>> = bytemuck::zeroed_box();
        let bytes = Scheduler::<N, FLOWS, HOSTS, METERED>::VISIBLE_BYTES;
        // SAFETY: the caller's map holds the visible part of such an engine. Each field is a number
        // or a single byte, so any mix of two valid states is valid too.
        unsafe { engine.cast::<u8>().copy_to_nonoverlapping((&raw mut *copy).cast(), bytes) };
        let tables = copy.flow_tables();
        Self { hosts: tables.hosts().collect(), flows: tables.flows().collect() }
    }
}
