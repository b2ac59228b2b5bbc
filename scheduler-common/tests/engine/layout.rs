//! The shared memory, which running attachments keep across releases.

use scheduler_common::counters::{ClassCounters, Counters, DropReason};
use scheduler_common::layout::{Bank, Exchange, Extension, Header, Identity, Shared, VERSION};
use scheduler_common::{CompactScheduler, Scheduler, Settings};
use std::collections::HashSet;
use std::mem::offset_of;

/// Asserts each field's offset. The pattern makes a field that is not listed fail to compile.
macro_rules! assert_offsets {
    ($type:ident { $($field:ident: $offset:expr),+ $(,)? }) => {
        let _ = |$type { $($field: _),+ }: &$type| ();
        $(assert_eq!(offset_of!($type, $field), $offset, stringify!($field));)+
    };
}

/// Once this version is released, a failure here or below takes a new version, and a description
/// of this one in user space.
#[test]
fn version_2_keeps_its_layout() {
    assert_eq!(VERSION, 2);
    let sizes = [
        size_of::<Identity>(),
        size_of::<Header>(),
        size_of::<Settings>(),
        size_of::<ClassCounters>(),
        size_of::<Counters>(),
        size_of::<Bank>(),
        size_of::<Extension>(),
        size_of::<Shared>(),
        size_of::<Shared<CompactScheduler>>(),
        <Scheduler>::VISIBLE_BYTES,
    ];
    let offsets = [
        offset_of!(Header, passage),
        offset_of!(Header, extension_holder),
        offset_of!(Header, extensions),
        offset_of!(Shared, fast_path),
        offset_of!(Shared, banks),
        offset_of!(Shared, scheduler),
        offset_of!(Scheduler, counters),
        offset_of!(Bank, record_length),
        offset_of!(Bank, record),
        offset_of!(Extension, record),
        offset_of!(Settings, classes),
    ];
    assert_eq!(sizes, [32, 368, 1488, 1048, 33_552, 3424, 752_232, 3_835_520, 616_064, 592_640]);
    assert_eq!(offsets, [160, 336, 344, 544, 20_560, 30_848, 1656, 1488, 1504, 653_928, 576]);
}

#[test]
fn every_counter_keeps_its_place() {
    assert_offsets!(Counters { unparsed: 0, oversize: 8, accounts: 16 });
    assert_offsets!(ClassCounters {
        delays: 0,
        drops: 896,
        sent_bytes: 976,
        total_delay: 984,
        max_delay: 992,
        late: 1000,
        overflows: 1008,
        push_outs: 1016,
        promotions: 1024,
        marked: 1032,
        arrived: 1040,
    });
    let reasons = [
        "overflow",
        "push_out",
        "policer",
        "over_share",
        "early",
        "flow_table",
        "expired",
        "reset",
        "overdue",
        "ack_filter",
    ];
    assert_eq!(DropReason::ALL.map(DropReason::name), reasons);
    assert!(DropReason::ALL.iter().enumerate().all(|(place, &reason)| reason as usize == place));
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
