//! The flow stage, with the default preset's thresholds at 20 Mbit/s.

use crate::rig::{FULL, Rig, cases};
use proptest::collection::vec;
use proptest::prelude::*;
use scheduler_common::counters::DropReason;
use scheduler_common::settings::{Discipline, Excess};
use scheduler_common::{Bytes, Class, Nanos, Offer, Rate, Settings};
use std::collections::HashMap;

const VOICE: usize = 0;
const VIDEO: usize = 1;
const DEFAULT: usize = 2;
const BULK: usize = 3;
const PACKET_TIME: u64 = 605_600;
const LENGTH: Nanos = Nanos::from_millis(5000);

fn preset(thresholds: &[u16], rate: u64) -> Settings {
    let mut settings = Settings::new(thresholds, 1);
    (settings.fair_flows, settings.default_class) = (true, Class::new(DEFAULT));
    settings.classes.0[..DEFAULT].iter_mut().for_each(|class| class.overflow = Excess::Drop);
    settings.shape(Rate(rate));
    settings
}

fn diffserv4() -> Settings {
    preset(&[7, 16, 48, 176], 20_000_000)
}

fn packet(class: usize, size: Bytes, flow: u64) -> Offer {
    Offer {
        flow_hash: (flow + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15),
        ..Offer::plain(Class::new(class), size)
    }
}

/// Packets at a steady pace, taking turns among `flows` flows.
#[derive(Clone, Copy)]
struct Source {
    class: usize,
    size: Bytes,
    gap: u64,
    flows: u64,
}

const fn light(class: usize) -> Source {
    Source { class, size: Bytes(214), gap: 20_000_000, flows: 1 }
}

const fn heavy(class: usize, percent_of_link: u64) -> Source {
    Source { class, size: FULL, gap: PACKET_TIME * 100 / percent_of_link, flows: 1 }
}

#[derive(Clone, Debug, Default)]
struct Fate {
    offered: u64,
    sent: u64,
    /// After the first 100 ms.
    longest: Nanos,
}

fn run(settings: &Settings, sources: &[Source]) -> (Rig, Vec<Fate>) {
    let (mut rig, mut fates, mut origins) =
        (Rig::new(settings), vec![Fate::default(); sources.len()], Vec::new());
    let start = rig.now;
    let due = |source: usize, fates: &[Fate]| {
        Nanos(fates[source].offered * sources[source].gap + 7919 * source as u64)
    };
    loop {
        let source = (0..sources.len()).min_by_key(|&source| due(source, &fates)).unwrap();
        let (time, Source { class, size, flows, .. }) = (due(source, &fates), sources[source]);
        let horizon = if time > LENGTH { time + LENGTH } else { time };
        for (number, left) in rig.run_until(start + horizon) {
            let (origin, arrived): (usize, Nanos) = origins[number as usize];
            fates[origin].sent += 1;
            if arrived > start + Nanos::from_millis(100) {
                fates[origin].longest = fates[origin].longest.max(left.since(arrived));
            }
        }
        if time > LENGTH {
            assert_eq!(rig.total(|class| class.late), 0);
            return (rig, fates);
        }
        origins.push((source, rig.now));
        rig.offer(&packet(class, size, ((source as u64) << 32) + fates[source].offered % flows));
        fates[source].offered += 1;
    }
}

fn loses_nothing(fate: &Fate) -> bool {
    fate.sent == fate.offered
}

#[test]
fn a_marked_flood_sinks_and_light_flows_wait_only_for_the_packet_on_the_wire() {
    let (rig, fates) = run(&diffserv4(), &[heavy(VOICE, 150), light(VOICE), light(DEFAULT)]);
    assert!(
        fates[1..].iter().all(|fate| loses_nothing(fate) && fate.longest.0 < 2 * PACKET_TIME),
        "{fates:?}"
    );
    assert!(rig.counters(BULK).sent() > fates[0].sent * 95 / 100);
    assert_eq!(rig.total(|class| class.overflows), 0);
}

#[test]
fn only_light_flows_of_the_default_class_rise() {
    let class_taken = |source| {
        let (rig, fates) = run(&diffserv4(), &[source]);
        (VOICE..=BULK).find(|&class| rig.counters(class).sent() > fates[0].offered * 99 / 100)
    };
    let sources = [light(DEFAULT), light(VIDEO), light(BULK), heavy(DEFAULT, 80)];
    assert_eq!(sources.map(class_taken), [VOICE, VIDEO, BULK, DEFAULT].map(Some));
}

#[test]
fn flows_over_their_share_get_equal_ones_and_one_within_it_loses_nothing() {
    let (_, fates) = run(
        &diffserv4(),
        &[heavy(DEFAULT, 200), heavy(DEFAULT, 70), heavy(DEFAULT, 40), heavy(DEFAULT, 10)],
    );
    let link = LENGTH.0 / PACKET_TIME;
    assert!(
        fates[..3].iter().all(|fate| (28..=32).contains(&(100 * fate.sent / link))),
        "{fates:?}"
    );
    assert!(loses_nothing(&fates[3]), "{fates:?}");
}

#[test]
fn a_share_is_four_times_larger_above_the_default_class_and_smaller_below() {
    let (_, fates) = run(&diffserv4(), &[heavy(VIDEO, 100), heavy(DEFAULT, 100), heavy(BULK, 100)]);
    let ratios =
        [fates[0].sent, fates[1].sent].map(|sent| (sent as f64 / fates[2].sent as f64).round());
    assert!((14.0..=17.0).contains(&ratios[0]) && ratios[1] == 4.0, "{fates:?}");
}

#[test]
fn a_storm_of_100_000_flows_costs_a_light_marked_flow_nothing() {
    let storm = |class, size, gap| Source { class, size, gap, flows: 100_000 };
    let fast = preset(&[411, 825, 2475, 8800], 1_000_000_000);
    for (settings, storm) in [
        (diffserv4(), storm(DEFAULT, FULL, 20_000)),
        (diffserv4(), storm(DEFAULT, Bytes(64), 10_000)),
        (diffserv4(), storm(BULK, FULL, 20_000)),
        // So many packets fit in this queue that the flow table fills.
        (fast, storm(DEFAULT, FULL, 6_000)),
    ] {
        let (_, fates) = run(&settings, &[storm, light(VOICE), light(VIDEO)]);
        assert!(fates[0].offered > 100_000 && fates[0].sent < fates[0].offered);
        assert!(fates[1..].iter().all(loses_nothing), "{fates:?}");
    }
}

#[test]
fn a_queue_that_stands_costs_early_drops_and_a_passing_burst_does_not() {
    let (rig, fates) = run(&diffserv4(), &[heavy(DEFAULT, 101)]);
    assert!(
        rig.drops(DropReason::Early) > 0 && fates[0].longest < Nanos::from_millis(15),
        "{fates:?}"
    );

    let mut rig = Rig::new(&diffserv4());
    (0..80).for_each(|_| _ = rig.offer(&packet(DEFAULT, FULL, 0)));
    assert_eq!(rig.drain().len(), 80);
}

#[test]
fn risen_packets_cost_a_marked_flow_none_of_its_room() {
    let mut rig = Rig::new(&diffserv4());
    (0..20).for_each(|flow| _ = rig.offer(&packet(DEFAULT, Bytes(100), flow)));
    assert!(rig.counters(VOICE).arrived > 0, "some rose");
    assert!((100..107).all(|flow| rig.offer(&packet(VOICE, Bytes(100), flow)).is_some()));

    // With none risen, the class drops what it has no room for.
    rig.drain();
    assert_eq!(
        (200..210).filter_map(|flow| rig.offer(&packet(VOICE, Bytes(100), flow))).count(),
        7
    );
}

proptest! {
    #![proptest_config(cases(300))]

    /// Even as a flow's class changes from packet to packet, and the settings under it.
    #[test]
    fn no_flow_is_reordered(packets in vec((0..4_usize, 64..=1514_u32, 0..700_000_u64, 0..6_u64, 0..400_usize), 1..2000)) {
        use Discipline::*;
        let mut settings = preset(&[3, 6, 9, 14], 20_000_000);
        let (mut rig, mut flows, mut sent) = (Rig::new(&settings), Vec::new(), Vec::new());
        for (class, size, gap, flow, change) in packets {
            sent.extend(rig.run_until(rig.now + Nanos(gap)).into_iter().map(|(number, _)| number));
            if let Some(&discipline) = [Fsb, FsbStrict, FsbStrict, Fifo, Hol, Pj, Mbp, Jos, Jia1, Jia2].get(change) {
                settings = preset(&[3, 6, 9, 14][..3 + class % 2], 20_000_000);
                (settings.discipline, settings.jump_chance, settings.jump_after) = (discipline, 1 << 30, Nanos::from_millis(2));
                rig.configure(&settings);
            }
            rig.offer(&packet(class.min(settings.last.index()), Bytes(size), flow));
            flows.push(flow);
        }
        let mut newest = HashMap::new();
        for number in sent.into_iter().chain(rig.drain()) {
            prop_assert!(newest.insert(flows[number as usize], number) < Some(number));
        }
    }
}
