//! The shared memory, which running attachments keep across releases.

use scheduler_common::layout::{Exchange, Header, Identity, MAGIC};
use std::collections::HashSet;
use std::mem::offset_of;

/// Asserts each field's offset. The pattern makes a field that is not listed fail to compile.
macro_rules! assert_offsets {
    ($type:ident { $($field:ident: $offset:expr),+ $(,)? }) => {
        let _ = |$type { $($field: _),+ }: &$type| ();
        $(assert_eq!(offset_of!($type, $field), $offset, stringify!($field));)+
    };
}

/// Any release reads these of any other's attachment.
#[test]
fn the_start_of_the_header_is_the_same_in_every_version() {
    assert_offsets!(Identity {
        magic: 0,
        version: 4,
        namespace: 8,
        build: 16,
        device: 24,
        direction: 28,
        backend: 29,
        ethernet: 30,
        reserved: 31,
    });
    let words = [
        offset_of!(Header, exchange),
        offset_of!(Header, live),
        offset_of!(Header, listed),
        offset_of!(Header, hook_program),
        offset_of!(Header, adding_clsact),
        offset_of!(Header, log_program),
        offset_of!(Header, relay_process),
        offset_of!(Header, logged_late),
        offset_of!(Header, redirect.splitter),
        offset_of!(Header, redirect.target),
        offset_of!(Header, redirect.unanswered_since),
        offset_of!(Header, redirect.bypassed),
        offset_of!(Header, redirect.bypassed_in_a_row),
        offset_of!(Header, redirect.diverted),
        offset_of!(Header, redirect.received),
        offset_of!(Header, redirect.lost_earlier),
    ];
    assert_eq!(words, std::array::from_fn(|index| 32 + 8 * index));
    assert_eq!(MAGIC, 0x6673_6200);
}

/// All else is found through the manifest, whose format is pinned where it is read.
#[test]
fn every_version_from_the_third_says_in_the_same_place_where_its_manifest_is() {
    assert_eq!(
        [offset_of!(Header, manifest.start), offset_of!(Header, manifest.bytes)],
        [160, 168]
    );
}

#[test]
fn the_exchange_names_the_newest_bank_and_counts_changes_alike_in_every_version() {
    let word = Exchange(0x0007_0102);
    assert_eq!((word.newest().index(), word.in_use().index(), word.changes()), (2, 1, 7));
}

#[test]
fn the_datapath_never_takes_the_bank_that_a_writer_is_filling() {
    let (mut seen, mut pending) = (HashSet::new(), vec![Exchange(0)]);
    while let Some(word) = pending.pop() {
        if !seen.insert((word.newest().index(), word.in_use().index())) {
            continue;
        }
        // The datapath may claim the newest bank at any time while the writer fills this one.
        let filling = word.free();
        for meanwhile in [word, word.claimed()] {
            assert!(filling != meanwhile.in_use() && filling != meanwhile.newest());
            let after = meanwhile.published(filling);
            assert_eq!(
                (after.newest(), after.in_use(), after.changes()),
                (filling, meanwhile.in_use(), word.changes() + 1)
            );
            pending.extend([after, after.claimed()]);
        }
    }
    assert_eq!(seen.len(), 9);
}
