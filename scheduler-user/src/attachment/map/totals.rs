//! All that an attachment counts, and how counters pass by name from one layout to another.

use super::manifest::Counters;
use super::table::{Column, DAMAGED, Place, Table, WORD};
use anyhow::{Result, ensure};
use bytemuck::{Pod, Zeroable};
use scheduler_common::counters::{ACCOUNTS, ClassCounters, DELAY_BUCKETS, DropReason, Histogram};
use scheduler_common::layout::{Obstacle, Word};
use std::collections::BTreeMap;
use std::mem::offset_of;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Acquire;

pub(super) const ARRIVED: &str = "arrived_packets";
pub(super) const DELAYS: &str = "delays";
const DROPS: &str = "drops";
const EXEMPT: &str = "exempt_packets";

scheduler_common::counters! {
    #[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
    #[repr(C)]
    pub struct AttachmentCounters {
        /// Packets whose headers could not be read.
        unparsed: u64 => "unparsed_packets",
        /// Packets larger than the bounds allow for.
        oversize: u64 => "oversize_packets",
        /// Packets that went round a hung relay or a broken helper device.
        bypassed: u64 => "bypassed_packets",
        /// Packets lost on the way to the relay.
        lost: u64 => "lost_packets",
    }
}

/// A counter that is in here outlasts a replacement.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Totals {
    pub attachment: AttachmentCounters,
    /// Packets by their [`Obstacle`].
    pub exempt: [u64; Obstacle::ALL.len()],
    pub accounts: [ClassCounters; ACCOUNTS],
}

/// The table of an array of this build's [`ClassCounters`].
pub(super) fn class_table(at: Place) -> Table {
    Table::of_words(at, ACCOUNTS, size_of::<ClassCounters>(), ClassCounters::fields())
        .with_labels(DROPS, &DropReason::ALL.map(DropReason::name))
}

/// The table of a word for each [`Obstacle`].
pub(super) fn exempt_table(at: Place) -> Table {
    Table::of_words(at, 1, 0, [(EXEMPT, 0, WORD * Obstacle::ALL.len())])
        .with_labels(EXEMPT, &Obstacle::ALL.map(Obstacle::name))
}

pub(super) fn delay_buckets() -> Vec<u64> {
    (0..DELAY_BUCKETS).map(|bucket| Histogram::lower_edge(bucket).0).collect()
}

/// The counters of some memory.
#[derive(Clone, Copy)]
pub(super) struct Counted<'a> {
    pub tables: &'a Counters,
    pub delay_buckets: &'a [u64],
    /// The memory's length.
    pub words: usize,
}

impl Totals {
    pub(super) fn tables(at: Place) -> Counters {
        let own = at.plus(offset_of!(Self, attachment));
        Counters {
            attachment: vec![
                Table::of_words(own, 1, 0, AttachmentCounters::fields()),
                exempt_table(at.plus(offset_of!(Self, exempt))),
            ],
            classes: vec![class_table(at.plus(offset_of!(Self, accounts)))],
        }
    }

    fn counted() -> Counted<'static> {
        static PARTS: LazyLock<(Counters, Vec<u64>)> =
            LazyLock::new(|| (Totals::tables(Place(0)), delay_buckets()));
        Counted { tables: &PARTS.0, delay_buckets: &PARTS.1, words: size_of::<Self>() / WORD }
    }

    /// Adds the counters that `map` has.
    pub(super) fn add(&mut self, theirs: Counted, map: &[Word]) -> Result<()> {
        let ours: &mut [u64] = bytemuck::cast_slice_mut(std::slice::from_mut(self));
        for_each_pair(theirs, Self::counted(), |pair| {
            pair.merge(map[pair.from].atomic().load(Acquire), &mut ours[pair.to]);
        })
    }

    /// Makes these the counters that `map` has.
    pub(super) fn store(&self, theirs: Counted, map: &[Word]) -> Result<()> {
        let ours: &[u64] = bytemuck::cast_slice(std::slice::from_ref(self));
        // Each word is written once, so that no reader finds it cleared for a moment.
        let mut values = BTreeMap::new();
        for_each_pair(theirs, theirs, |pair| values.extend([(pair.to, 0)]))?;
        for_each_pair(Self::counted(), theirs, |pair| {
            pair.merge(ours[pair.from], values.entry(pair.to).or_default());
        })?;
        values.into_iter().for_each(|(index, value)| map[index].set(value));
        Ok(())
    }
}

/// The indexes of one counter's word in two memories, or in two rows.
#[derive(Clone, Copy)]
struct Pair {
    from: usize,
    to: usize,
    is_maximum: bool,
}

impl Pair {
    fn merge(self, value: u64, into: &mut u64) {
        *into = if self.is_maximum { value.max(*into) } else { value.wrapping_add(*into) };
    }
}

fn for_each_pair(from: Counted, to: Counted, mut visit: impl FnMut(Pair)) -> Result<()> {
    let kinds = [
        (&from.tables.attachment, &to.tables.attachment),
        (&from.tables.classes, &to.tables.classes),
    ];
    for (sources, targets) in kinds {
        for (source, target) in sources.iter().flat_map(|it| targets.iter().map(move |to| (it, to)))
        {
            let pairs = pairs_in_row((source, from.delay_buckets), (target, to.delay_buckets));
            for row in 0..source.rows.min(target.rows).min(ACCOUNTS as u32) as usize {
                let here = source.place(row)?.index(from.words)?;
                let there = target.place(row)?.index(to.words)?;
                for &pair in &pairs {
                    let pair = Pair { from: here + pair.from, to: there + pair.to, ..pair };
                    ensure!(pair.from < from.words && pair.to < to.words, DAMAGED);
                    visit(pair);
                }
            }
        }
    }
    Ok(())
}

/// Each table comes with its delay buckets.
fn pairs_in_row(source: (&Table, &[u64]), target: (&Table, &[u64])) -> Vec<Pair> {
    let mut columns = Vec::from_iter(&source.0.columns);
    // Under traffic, a reading must never show more gone than came.
    columns.sort_by_key(|&(name, _)| name == ARRIVED);
    let mut pairs = Vec::new();
    for (name, ours) in columns {
        let is_words = |it: &&Column| [it.bytes, ours.bytes] == [WORD as u8; 2];
        let Some(theirs) = target.0.columns.get(name).filter(is_words) else { continue };
        let offsets = Vec::from_iter(theirs.offsets());
        let counterpart = |index: usize| match ours.labels.get(index) {
            // A drop of an unknown kind must still leave the backlog.
            Some(label) => {
                (theirs.labels.iter().position(|it| it == label)).or((name == DROPS).then_some(0))
            }
            None if name == DELAYS => {
                let least = source.1.get(index)?;
                target.1.partition_point(|edge| edge <= least).checked_sub(1)
            }
            None => Some(index),
        };
        pairs.extend(ours.offsets().enumerate().filter_map(|(index, from)| {
            let to = offsets.get(counterpart(index)?)?;
            Some(Pair { from: from / WORD, to: to / WORD, is_maximum: name.starts_with("max_") })
        }));
    }
    pairs
}
