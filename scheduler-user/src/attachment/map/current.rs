//! The manifest of this build's maps, which the compiler works out from its structs.

use super::findings::StoredFindings;
use super::manifest::{self, Inheritance, Manifest, Texts};
use super::outline::StoredOutline;
use super::table::{Place, Table, WORD};
use super::totals::{self, ARRIVED, DELAYS, Totals};
use scheduler_common::CompactScheduler;
use scheduler_common::counters::{ACCOUNTS, Counters};
use scheduler_common::layout::fast_path::Passed;
use scheduler_common::layout::{BANKS, Extension, RECORD_BYTES, Shared};
use std::mem::offset_of;
use std::sync::LazyLock;

/// A longer record than this needs an [`Extension`].
pub const SHORT_RECORD_BYTES: usize = 1920;

/// The end of the map, which only user space knows of.
#[repr(C)]
pub struct Annex {
    outlines: [StoredOutline; BANKS],
    records: [[u8; SHORT_RECORD_BYTES]; BANKS],
    findings: StoredFindings,
    predecessor: u64,
    inherited: Totals,
}

macro_rules! in_shared {
    ($($field:tt)+) => {
        Place::of(offset_of!(Shared, $($field)+))
    };
}

macro_rules! in_annex {
    ($field:ident) => {
        Place(offset_of!(Annex, $field) as i64 - size_of::<Annex>() as i64)
    };
}

pub const FINDINGS: Place = in_annex!(findings);

// One manifest serves each size of engine.
const _: () = assert!(
    offset_of!(Shared, scheduler.counters)
        == offset_of!(Shared<CompactScheduler>, scheduler.counters)
);

pub static MANIFEST: LazyLock<Manifest> = LazyLock::new(|| {
    let texts =
        |at, stride: usize, bytes: usize| Texts { at, stride: stride as u32, bytes: bytes as u32 };
    let long_records = Place::of(offset_of!(Extension, record));
    Manifest {
        settings: StoredOutline::table(in_annex!(outlines)),
        records: texts(in_annex!(records), SHORT_RECORD_BYTES, SHORT_RECORD_BYTES),
        extension: Some(manifest::Extension {
            id: in_shared!(header.extensions),
            holder: in_shared!(header.extension_holder),
            records: texts(long_records, size_of::<Extension>(), RECORD_BYTES),
        }),
        delay_buckets: totals::delay_buckets(),
        counters: counters(),
        inheritance: Some(Inheritance {
            predecessor: in_annex!(predecessor),
            counters: Totals::tables(in_annex!(inherited)),
        }),
        passage: Some(words([
            ("gate", offset_of!(Shared, header.passage.gate)),
            ("surveyed", offset_of!(Shared, header.passage.surveyed)),
        ])),
        findings: Some(StoredFindings::tables(FINDINGS)),
    }
});

pub static TEXT: LazyLock<Vec<u8>> =
    LazyLock::new(|| serde_json::to_vec(&*MANIFEST).expect("a manifest has only text keys"));

fn counters() -> manifest::Counters {
    // A new counter of the whole engine does not compile until it is named below.
    let _ = |&Counters { unparsed: _, oversize: _, accounts: _ }: &Counters| ();
    let of_engine = |name, offset| Table::of_words(Place::of(offset), 1, 0, [(name, 0, WORD)]);
    // What takes the relay's fast path has arrived, and was sent with no delay.
    let (packets, bytes) = (offset_of!(Passed, packets), offset_of!(Passed, bytes));
    let passed = [(ARRIVED, packets, WORD), (DELAYS, packets, WORD), ("sent_bytes", bytes, WORD)];
    // The qdisc's hook counts the marks that it gives.
    let marks = [("marked_packets", 0, WORD), ("l4s_marked_packets", WORD, WORD)];
    manifest::Counters {
        attachment: vec![
            of_engine("unparsed_packets", offset_of!(Shared, scheduler.counters.unparsed)),
            of_engine("oversize_packets", offset_of!(Shared, scheduler.counters.oversize)),
            totals::exempt_table(in_shared!(header.passage.exempt)),
        ],
        classes: vec![
            totals::class_table(in_shared!(scheduler.counters.accounts)),
            Table::of_words(in_shared!(fast_path.passed), ACCOUNTS, size_of::<Passed>(), passed),
            Table::of_words(in_shared!(marks.given), ACCOUNTS, 2 * WORD, marks),
        ],
    }
}

/// One row of single words, each with its offset in the map.
fn words<const N: usize>(columns: [(&str, usize); N]) -> Table {
    Table::of_words(Place(0), 1, 0, columns.map(|(name, at)| (name, at, WORD)))
}
