//! The shared memory, which running attachments keep across releases.

use scheduler_common::counters::{ClassCounters, Counters};
use scheduler_common::layout::{Bank, Exchange, Header, Identity, Shared, VERSION};
use scheduler_common::{Scheduler, Settings};
use std::collections::HashSet;
use std::mem::offset_of;

/// If this fails, raise the version and teach user space to read the old layout too.
#[test]
fn version_1_keeps_its_layout() {
    assert_eq!(VERSION, 1);
    let sizes = [
        size_of::<Identity>(),
        size_of::<Header>(),
        size_of::<Settings>(),
        size_of::<ClassCounters>(),
        size_of::<Counters>(),
        size_of::<Bank>(),
        size_of::<Shared>(),
    ];
    assert_eq!(sizes, [32, 160, 848, 1024, 32_784, 425_944, 3_179_816]);
    let offsets = [
        offset_of!(Shared, scheduler),
        offset_of!(Scheduler, counters),
        offset_of!(Shared, banks),
        offset_of!(Bank, record),
        offset_of!(Bank, rules),
        offset_of!(Settings, classes),
    ];
    assert_eq!(offsets, [256, 1_868_944, 1_901_984, 856, 99_160, 528]);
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
