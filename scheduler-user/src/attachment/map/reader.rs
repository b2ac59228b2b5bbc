//! Reads a map of any layout by its manifest, while its datapath runs. Nothing here needs the lock.

use super::findings;
use super::manifest::{Counters, Inheritance, Manifest};
use super::outline::Outline;
use super::table::{DAMAGED, Place};
use super::totals::{Counted, Totals};
use crate::autorate::Finding;
use crate::kernel::shared_map::Words;
use anyhow::{Context, Result, ensure};
use scheduler_common::Nanos;
use scheduler_common::layout::{Exchange, Header, Word};
use std::mem::offset_of;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Acquire, Release};

pub struct Reader<'a, Memory = Words> {
    pub(super) map: Memory,
    pub(super) manifest: &'a Manifest,
}

/// What the hooks know of the way of incoming traffic.
pub struct Passage {
    /// The index of the macvlan device that it may leave the queue through.
    pub gate: u32,
    /// Whether another tool has a hook on the interface.
    pub has_neighbours: bool,
}

impl<Memory: Deref<Target = [Word]>> Reader<'_, Memory> {
    fn word(&self, place: Place) -> Result<u64> {
        Ok(place.of_map(&self.map)?[0].atomic().load(Acquire))
    }

    /// The newest settings with their record, which is empty until there are any.
    pub fn newest(&self) -> Result<(Outline, Vec<u8>)> {
        let exchange = || self.word(Place::of(offset_of!(Header, exchange))).map(Exchange);
        loop {
            let before = exchange()?;
            let copy = self.bank(before.newest().index());
            if exchange()?.changes() == before.changes() {
                return copy;
            }
        }
    }

    /// It is torn if a writer has reached the bank meanwhile.
    fn bank(&self, bank: usize) -> Result<(Outline, Vec<u8>)> {
        let row = self.manifest.settings.row(&self.map, bank)?;
        Ok((Outline::read(&row)?, self.record(bank, row.number("record_bytes") as usize)?))
    }

    fn record(&self, bank: usize, bytes: usize) -> Result<Vec<u8>> {
        let short = self.manifest.records;
        if bytes <= short.bytes as usize {
            return short.place(bank).copy(&self.map, bytes);
        }
        let extension = self.manifest.extension.as_ref().context(DAMAGED)?;
        ensure!(bytes <= extension.records.bytes as usize, DAMAGED);
        let place = extension.records.place(bank);
        let end = usize::try_from(place.plus(bytes).0).context(DAMAGED)?;
        let map = Words::of_map(self.word(extension.id)? as u32, end);
        place.copy(&map.context("the map of its rules is gone")?, bytes)
    }

    /// The id of the map that keeps a long record readable.
    pub(super) fn extension_holder(&self) -> Option<u32> {
        Some(self.word(self.manifest.extension.as_ref()?.holder).ok()? as u32)
    }

    fn counted<'a>(&'a self, tables: &'a Counters) -> Counted<'a> {
        Counted { tables, delay_buckets: &self.manifest.delay_buckets, words: self.map.len() }
    }

    /// Adds what its own datapath has counted, but for what the fixed header has.
    pub fn add_counters(&self, totals: &mut Totals) -> Result<()> {
        totals.add(self.counted(&self.manifest.counters), &self.map)
    }

    /// The id of the attachment that it replaces, until that one's last counters have been taken.
    pub fn predecessor(&self) -> Result<Option<u32>> {
        let id = self.manifest.inheritance.as_ref().map(|it| self.word(it.predecessor));
        Ok(id.transpose()?.map(|id| id as u32).filter(|&id| id != 0))
    }

    pub fn inherited(&self) -> Result<Box<Totals>> {
        let mut totals: Box<Totals> = bytemuck::zeroed_box();
        if let Some(inheritance) = &self.manifest.inheritance {
            totals.add(self.counted(&inheritance.counters), &self.map)?;
        }
        Ok(totals)
    }

    /// The datapath never touches these words, so any build may write them. The caller holds the lock.
    pub fn set_inherited(&self, totals: &Totals, from: Option<u32>) -> Result<()> {
        let Inheritance { predecessor, counters } =
            self.manifest.inheritance.as_ref().context(DAMAGED)?;
        totals.store(self.counted(counters), &self.map)?;
        predecessor.of_map(&self.map)?[0].atomic().store(from.unwrap_or(0).into(), Release);
        Ok(())
    }

    /// `None` in a layout whose incoming traffic needs no more than an ifb device.
    pub fn passage(&self) -> Result<Option<Passage>> {
        let Some(table) = &self.manifest.passage else { return Ok(None) };
        let row = table.row(&self.map, 0)?;
        let has_neighbours = row.number("surveyed") & 1 != 0;
        Ok(Some(Passage { gate: row.number("gate") as u32, has_neighbours }))
    }

    /// `None` unless a daemon steers its rate.
    pub fn finding(&self, now: Nanos) -> Result<Option<Finding>> {
        self.manifest.findings.as_ref().map_or(Ok(None), |it| findings::read(it, &self.map, now))
    }
}
