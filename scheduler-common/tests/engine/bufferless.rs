//! `flows: wfq` and `flows: las`, with the default preset's thresholds at 20 Mbit/s.

use crate::rig::{FULL, Rig, cases};
use crate::traffic::*;
use proptest::collection::vec;
use proptest::prelude::*;
use scheduler_common::counters::DropReason;
use scheduler_common::settings::{Discipline, FlowMode};
use scheduler_common::{Bytes, Class, Nanos, PacketInfo};
use std::collections::HashMap;

const MODES: [FlowMode; 2] = [FlowMode::Wfq, FlowMode::Las];

/// The buffer that admits a packet. The queue must have room in it.
fn buffer_taken(rig: &mut Rig, info: &PacketInfo) -> usize {
    let levels = |rig: &Rig| {
        (VOICE..=BULK).map(|buffer| rig.engine.level(Class::new(buffer))).collect::<Vec<_>>()
    };
    let before = levels(rig);
    rig.offer(info).expect("room");
    levels(rig).iter().zip(before).position(|(now, before)| *now > before).unwrap()
}

#[test]
fn a_marked_flood_sinks_but_counts_in_its_class_and_light_flows_wait_only_for_the_wire() {
    for mode in MODES {
        let (rig, fates) =
            run(&diffserv4(mode), &[heavy(VOICE, 150), light(VOICE), light(DEFAULT)]);
        assert!(
            fates[1..].iter().all(|fate| fate.loses_nothing() && fate.longest.0 < 2 * PACKET_TIME),
            "{fates:?}"
        );
        let sent = [VOICE, DEFAULT, BULK].map(|class| rig.counters(class).sent());
        assert_eq!(sent, [fates[0].sent + fates[1].sent, fates[2].sent, 0]);
        assert!(rig.counters(VOICE).overflows > fates[0].offered / 4);
    }
}

#[test]
fn only_light_flows_of_the_default_class_rise() {
    let last_buffer = |Source { class, size, gap, .. }| {
        let mut rig = Rig::new(&diffserv4(FlowMode::Wfq));
        let mut next = || {
            rig.run_until(rig.now + Nanos(gap));
            buffer_taken(&mut rig, &packet(class, size, 0))
        };
        (0..100).map(|_| next()).last().unwrap()
    };
    let sources = [light(DEFAULT), light(VIDEO), light(BULK), heavy(DEFAULT, 80)];
    assert_eq!(sources.map(last_buffer), [VOICE, VIDEO, BULK, DEFAULT]);
}

#[test]
fn under_las_a_flow_starts_high_sinks_as_it_goes_on_and_starts_again_once_idle() {
    let mut rig = Rig::new(&diffserv4(FlowMode::Las));
    for (class, expected) in
        [(DEFAULT, [3, 5, 40, 52]), (DEFAULT, [3, 5, 40, 52]), (VIDEO, [0, 8, 40, 52])]
    {
        let mut next = || {
            rig.run_until(rig.now + Nanos(PACKET_TIME));
            buffer_taken(&mut rig, &packet(class, FULL, 0))
        };
        let buffers: Vec<_> = (0..100).map(|_| next()).collect();
        assert!(buffers.is_sorted());
        let counts = [VOICE, VIDEO, DEFAULT, BULK]
            .map(|buffer| buffers.iter().filter(|&&it| it == buffer).count());
        assert_eq!(counts, expected);
        rig.run_until(rig.now + Nanos::from_millis(200));
    }
}

#[test]
fn flows_over_their_share_get_equal_ones_and_one_within_it_loses_nothing() {
    for mode in MODES {
        let sources = [200, 70, 40, 10].map(|percent| heavy(DEFAULT, percent));
        let (_, fates) = run(&diffserv4(mode), &sources);
        assert!(
            fates[..3].iter().all(|fate| (28..=32).contains(&fate.percent_of_link())),
            "{fates:?}"
        );
        assert!(fates[3].loses_nothing(), "{fates:?}");
    }
}

#[test]
fn a_share_is_four_times_larger_above_the_default_class_and_smaller_below() {
    let sources = [VIDEO, DEFAULT, BULK].map(|class| heavy(class, 100));
    let (_, fates) = run(&diffserv4(FlowMode::Wfq), &sources);
    let ratios =
        [fates[0].sent, fates[1].sent].map(|sent| (sent as f64 / fates[2].sent as f64).round());
    assert!((14.0..=17.0).contains(&ratios[0]) && ratios[1] == 4.0, "{fates:?}");
}

#[test]
fn a_storm_of_100_000_flows_costs_a_light_marked_flow_nothing() {
    let storm = |class, size, gap| Source { size, gap, flows: 100_000, ..light(class) };
    for mode in MODES {
        for (settings, storm) in [
            (diffserv4(mode), storm(DEFAULT, FULL, 20_000)),
            (diffserv4(mode), storm(DEFAULT, Bytes(64), 10_000)),
            (diffserv4(mode), storm(BULK, FULL, 20_000)),
            // So many packets fit in this queue that the flow table fills.
            (preset(mode, &[411, 825, 2475, 8800], 1_000_000_000), storm(DEFAULT, FULL, 6_000)),
        ] {
            let (_, fates) = run(&settings, &[storm, light(VOICE), light(VIDEO)]);
            assert!(fates[0].offered > 100_000 && fates[0].sent < fates[0].offered);
            assert!(fates[1..].iter().all(Fate::loses_nothing), "{fates:?}");
        }
    }
}

#[test]
fn a_queue_that_stands_costs_early_drops_or_marks_and_a_passing_burst_does_not() {
    for mode in MODES {
        let (rig, fates) = run(&diffserv4(mode), &[heavy(DEFAULT, 101)]);
        assert!(
            rig.drops(DropReason::Early) > 0 && fates[0].longest < Nanos::from_millis(15),
            "{fates:?}"
        );
        let (rig, _) = run(&diffserv4(mode), &[Source { ecn: ecn(true), ..heavy(DEFAULT, 101) }]);
        assert!(rig.drops(DropReason::Early) == 0 && rig.dice.marks > 0);
        assert_eq!(rig.counters(DEFAULT).marked, rig.dice.marks);

        let mut rig = Rig::new(&diffserv4(mode));
        (0..80).for_each(|_| _ = rig.offer(&packet(DEFAULT, FULL, 0)));
        assert_eq!(rig.drain().len(), 80);
    }
}

#[test]
fn a_backlog_within_the_target_costs_nothing_however_long_it_stands() {
    // The target is 4 ms, which is between six and seven packets.
    for (backlog, drops) in [(5, false), (9, true)] {
        let mut rig = Rig::new(&diffserv4(FlowMode::Wfq));
        for _ in 0..1000 {
            while rig.engine.backlog() < backlog {
                rig.offer(&packet(DEFAULT, FULL, 0));
            }
            rig.run_until(rig.now + Nanos(PACKET_TIME));
        }
        assert_eq!(rig.drops(DropReason::Early) != 0, drops);
    }
}

#[test]
fn a_flow_of_small_packets_sinks_by_their_number_and_is_cut_off_at_the_last_limit() {
    let mut rig = Rig::new(&diffserv4(FlowMode::Wfq));
    let queued = (0..200).filter_map(|_| rig.offer(&packet(DEFAULT, Bytes(64), 0))).count();
    // That is three quarters of the last threshold, and leaves the rest for other flows.
    assert_eq!((queued, rig.drops(DropReason::OverShare)), (132, 68));
    assert!(rig.offer(&packet(DEFAULT, FULL, 1)).is_some());
}

#[test]
fn a_flow_is_light_under_half_of_the_link_and_again_soon_after_a_burst() {
    let rises_after = |percent, pause| {
        let mut rig = Rig::new(&diffserv4(FlowMode::Wfq));
        for _ in 0..1000 {
            rig.run_until(rig.now + Nanos(PACKET_TIME * 100 / percent));
            rig.offer(&packet(DEFAULT, FULL, 0));
        }
        rig.run_until(rig.now + Nanos::from_millis(pause));
        buffer_taken(&mut rig, &packet(DEFAULT, FULL, 0)) == VOICE
    };
    assert_eq!([48, 52].map(|percent| rises_after(percent, 1)), [true, false]);
    assert_eq!([101, 102].map(|pause| rises_after(90, pause)), [false, true]);
}

#[test]
fn a_light_flow_goes_on_rising_while_its_packets_leave_in_order() {
    let mut rig = Rig::new(&diffserv4(FlowMode::Wfq));
    let small = packet(DEFAULT, Bytes(100), 0);
    (0..2).for_each(|_| _ = rig.offer(&small));
    rig.dequeue();
    assert_eq!(buffer_taken(&mut rig, &small), VOICE, "it follows its newest packet");
}

#[test]
fn overflow_drop_holds_and_risen_packets_cost_a_marked_flow_none_of_its_room() {
    for mode in MODES {
        let mut rig = Rig::new(&diffserv4(mode));
        let burst = |rig: &mut Rig, flows: std::ops::Range<u64>| {
            flows.filter_map(|flow| rig.offer(&packet(VOICE, Bytes(100), flow))).count()
        };
        assert_eq!(buffer_taken(&mut rig, &packet(DEFAULT, Bytes(100), 0)), VOICE);
        assert!((7..=8).contains(&burst(&mut rig, 100..130)), "one risen packet excuses no flood");

        rig.drain();
        (1..20).for_each(|flow| _ = rig.offer(&packet(DEFAULT, Bytes(100), flow)));
        assert_eq!(burst(&mut rig, 200..207), 7);

        // With none risen, the class drops what it has no room for.
        rig.drain();
        assert_eq!(burst(&mut rig, 300..310), 7);
    }
}

#[test]
fn expire_goes_by_the_class_that_the_rules_gave_wherever_a_packet_waits() {
    for mode in MODES {
        let mut settings = diffserv4(mode);
        settings.expire[VOICE] = Nanos::from_millis(10);
        let (rig, _) = run(&settings, &[heavy(VOICE, 150), heavy(BULK, 20)]);
        assert!(rig.counters(VOICE).max_delay <= Nanos::from_millis(10));
        assert!(rig.drops(DropReason::Expired) != 0);

        // A packet that has risen to voice is not held to voice's limit.
        let mut rig = Rig::new(&settings);
        assert_eq!(buffer_taken(&mut rig, &packet(DEFAULT, Bytes(100), 0)), VOICE);
        rig.now += Nanos::from_millis(20);
        assert_eq!(rig.drain(), [0]);
    }
}

proptest! {
    #![proptest_config(cases(300))]

    /// Even as a flow's class changes from packet to packet, and the settings under it.
    #[test]
    fn no_flow_is_reordered(mode in proptest::sample::select(&MODES[..]), packets in vec((0..4_usize, 64..=1514_u32, 0..700_000_u64, 0..6_u64, 0..400_usize), 1..2000)) {
        use Discipline::*;
        let mut settings = preset(mode, &[3, 6, 9, 14], 20_000_000);
        let (mut rig, mut flows, mut sent) = (Rig::new(&settings), Vec::new(), Vec::new());
        for (class, size, gap, flow, change) in packets {
            sent.extend(rig.run_until(rig.now + Nanos(gap)).into_iter().map(|(number, _)| number));
            if let Some(&discipline) = [Fsb, FsbStrict, FsbStrict, Fifo, Hol, Pj, Mbp, Jos, Jia1, Jia2].get(change) {
                settings = preset(mode, &[3, 6, 9, 14][..3 + class % 2], 20_000_000);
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
