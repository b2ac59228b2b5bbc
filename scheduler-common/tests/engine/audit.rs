//! The audit while the rate and the thresholds change.

use crate::rig::{FULL, Rig, cases};
use crate::traffic::{packet, preset};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use scheduler_common::settings::{BufferRule, FlowMode};
use scheduler_common::{Nanos, Rate, Settings};

/// A full packet takes `millis`.
fn link(thresholds: &[u16], millis: u64) -> Settings {
    let mut settings = Settings::new(thresholds, 1);
    settings.shape(Rate(1514 * 8 * 1000 / millis));
    settings
}

/// Whether a packet of the last class counts as late after `wait`, if the settings change to each of
/// `settings` in turn. It arrives under the second.
fn is_late(settings: &[Settings], wait: u64) -> bool {
    let mut rig = Rig::new(&settings[0]);
    let start = rig.now + Nanos(1);
    for (index, settings) in settings.iter().enumerate().skip(1) {
        rig.now += Nanos(1);
        rig.configure(settings);
        if index == 1 {
            rig.arrive(settings.last.index());
        }
    }
    rig.now = start + Nanos::from_millis(wait);
    rig.drain();
    rig.total(|class| class.late) == 1
}

#[track_caller]
fn assert_bound(settings: &[Settings], millis: u64) {
    assert_eq!([millis - 1, millis + 1].map(|wait| is_late(settings, wait)), [false, true]);
}

#[test]
fn a_packet_is_held_to_the_slowest_rate_of_its_wait_and_not_to_an_earlier_one() {
    let rates = |times: &[u64]| times.iter().map(|&time| link(&[9], time)).collect::<Vec<_>>();
    assert_bound(&rates(&[8, 1, 2]), 20);
    assert_bound(&rates(&[8, 2, 1]), 20);
    assert_bound(&rates(&[8, 1, 4, 2, 1]), 40);
}

#[test]
fn it_keeps_the_threshold_that_admitted_it_and_meets_the_largest_of_those_above() {
    let with = |thresholds: [u16; 3]| link(&thresholds, 1);
    // W = 3 * 20 + (8 + 2), and one more packet is on the wire.
    assert_bound(&[with([4, 30, 90]), with([4, 8, 20]), with([2, 4, 8])], 71);
    assert_bound(&[with([4, 30, 90]), with([4, 8, 20]), with([4, 12, 13]), with([2, 4, 8])], 75);
}

#[test]
fn separate_buffers_are_passed_by_their_own_sizes() {
    let with = |thresholds: [u16; 3]| {
        let mut settings = link(&thresholds, 1);
        settings.buffer_rule = BufferRule::Separate;
        settings
    };
    // W = 20 + 3 + 2 * 12 + (4 + 2), and then the buffer above grows by five.
    assert_bound(&[with([4, 8, 20]), with([4, 8, 20]), with([4, 13, 20])], 59);
}

#[test]
fn other_changes_and_too_many_exempt_the_packets_that_are_queued() {
    let (usual, mut other) = (link(&[4, 8], 1), link(&[4, 8], 1));
    other.classes.0[1].price = 2;
    assert!(!is_late(&[usual, usual, other], 1000));
    assert!(is_late(&[usual; 33], 1000) && !is_late(&[usual; 34], 1000));
}

proptest! {
    #![proptest_config(cases(300))]

    /// The high classes are busy enough to take the others close to their bounds.
    #[test]
    fn no_packet_is_late_while_the_rate_moves(
        flows in select(vec![FlowMode::Off, FlowMode::Fair, FlowMode::Wfq]),
        steps in vec((2..12_u16, vec((select(vec![0, 0, 0, 1, 1, 2, 3]), 0..6_u64, 0..900_000_u64), 1..150)), 1..12),
    ) {
        let at = |scale: u16| preset(flows, &[1, 2, 5, 16].map(|k| k * scale), 2_500_000 * u64::from(scale));
        let mut rig = Rig::new(&at(4));
        for (scale, packets) in steps {
            rig.now += Nanos(1);
            rig.configure(&at(scale));
            for (class, flow, gap) in packets {
                rig.offer(&packet(class, FULL, flow));
                rig.run_until(rig.now + Nanos(gap));
            }
        }
        rig.drain();
        prop_assert_eq!(rig.total(|class| class.late), 0);
    }
}
