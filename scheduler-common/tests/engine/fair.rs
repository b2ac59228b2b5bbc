//! `flows: fair`. The search beside the queues' own code covers its guarantee.

use crate::rig::{FULL, Rig, cases};
use crate::traffic::*;
use proptest::collection::vec;
use proptest::prelude::*;
use scheduler_common::classify::Ecn;
use scheduler_common::counters::DropReason;
use scheduler_common::settings::{Discipline, Excess, FlowMode, Policing};
use scheduler_common::{Bytes, Class, Nanos, Pace, PacketInfo, Rate, Settings};
use std::collections::HashMap;

fn fair() -> Settings {
    diffserv4(FlowMode::Fair)
}

/// So many packets fit in this queue that the flow table fills.
fn gigabit() -> Settings {
    preset(FlowMode::Fair, &[411, 825, 2475, 8800], 1_000_000_000)
}

fn shares(sources: &[Source]) -> Vec<u64> {
    run(&fair(), sources).1.iter().map(Fate::percent_of_link).collect()
}

#[track_caller]
fn assert_near(shares: &[u64], expected: &[u64]) {
    let near = shares.iter().zip(expected).all(|(share, &expected)| share.abs_diff(expected) <= 2);
    assert!(near, "{shares:?} is not near {expected:?}");
}

#[test]
fn hosts_share_a_class_equally_and_then_each_hosts_flows() {
    let of_host = |host, flows| Source { host: Some(host), flows, ..heavy(DEFAULT, 100) };
    assert_near(&shares(&[of_host(1, 64), of_host(2, 1)]), &[50, 50]);
    assert_near(&shares(&[of_host(1, 1), of_host(1, 1), of_host(2, 1)]), &[25, 25, 50]);
    assert_near(&shares(&[of_host(1, 3), of_host(1, 1)]), &[75, 25]);
    assert_near(&shares(&[of_host(1, 8), of_host(2, 1), heavy(DEFAULT, 20)]), &[40, 40, 20]);
}

#[test]
fn shares_are_of_bytes_and_many_light_flows_do_not_enlarge_a_hosts() {
    let small = Source { size: Bytes(FULL.0 / 2), ..heavy(DEFAULT, 200) };
    assert_near(&shares(&[small, heavy(DEFAULT, 100)]), &[100, 50]);
    let many = Source { flows: 500, ..heavy(DEFAULT, 90) };
    assert_near(&shares(&[many, heavy(DEFAULT, 100), heavy(DEFAULT, 100)]), &[33, 33, 33]);
}

#[test]
fn more_flows_take_no_more_than_their_class_is_allowed() {
    for flows in [1, 8, 64, 1000] {
        let many = |class| Source { flows, ..heavy(class, 150) };
        let left_beside = |class| shares(&[many(class), heavy(DEFAULT, 100)])[1];
        for (class, share) in [(BULK, 25), (VOICE, 25), (VIDEO, 50)] {
            // Light packets that are beyond the share's burst pay double, and many flows have many.
            let least = if flows > 8 && class != BULK { share / 2 } else { share - 2 };
            let taken = 100 - left_beside(class);
            assert!((least..=share + 2).contains(&taken), "{flows} flows of {class} took {taken}%");
        }
    }
    assert_near(&shares(&[heavy(VOICE, 150)]), &[100]);

    // Each small packet earns the last buffer as much credit as a full one.
    let small = Source { size: Bytes(64), gap: PACKET_TIME / 2, ..light(DEFAULT) };
    assert_near(&shares(&[heavy(VOICE, 150), heavy(DEFAULT, 100), small]), &[25, 66]);
}

#[test]
fn the_acks_of_a_download_do_not_buy_a_backup_more_of_the_link() {
    for (size, per_packet_time) in [(66, 2), (66, 5), (300, 1)] {
        let small =
            Source { size: Bytes(size), gap: PACKET_TIME / per_packet_time, ..light(DEFAULT) };
        for flows in [1, 64] {
            let sources = [Source { flows, ..heavy(BULK, 60) }, heavy(DEFAULT, 80), small];
            // Its promotions get a quarter, and the other class's overflow shares the last buffer with it.
            let taken = shares(&sources)[0];
            assert!((23..=30).contains(&taken), "{flows} flows beside {size} bytes took {taken}%");
        }
        // It still gets all that the others leave.
        let left = 100 - 100 * u64::from(size) * per_packet_time / u64::from(FULL.0);
        assert_near(&shares(&[heavy(BULK, 120), small])[..1], &[left]);
    }
}

#[test]
fn on_a_slow_link_a_call_in_a_flooded_class_does_not_buy_the_flood_more_of_the_link() {
    let slow = |source: Source| Source { gap: 20 * source.gap, ..source };
    let game = Source { size: Bytes(164), gap: 16_666_667, ..light(DEFAULT) };
    let sources = [slow(heavy(VOICE, 150)), light(VOICE), game, slow(heavy(DEFAULT, 60))];
    let (_, fates) = run(&preset(FlowMode::Fair, &[4, 8, 16, 32], 1_000_000), &sources);
    assert!(fates[1..].iter().all(|fate| fate.lost_at_end == 0), "{fates:?}");
    let soon = Nanos(3 * 20 * PACKET_TIME);
    assert!(fates[1..3].iter().all(|fate| fate.longest_at_end < soon), "{fates:?}");
}

#[test]
fn a_marked_flood_counts_in_its_own_class_whose_overflows_show_it() {
    let (rig, fates) = run(&fair(), &[heavy(VOICE, 150), light(VOICE), light(DEFAULT)]);
    assert!(fates[1..].iter().all(Fate::loses_nothing), "{fates:?}");
    assert!(fates[1].longest.0 < 2 * PACKET_TIME, "{fates:?}");
    assert_eq!(rig.counters(VOICE).arrived, fates[0].offered + fates[1].offered);
    assert_eq!(rig.counters(BULK).arrived, 0);
    assert!(rig.counters(VOICE).overflows > fates[0].offered / 4);
    assert_eq!(rig.counters(DEFAULT).overflows, 0);
}

#[test]
fn a_flow_that_ignores_drops_or_marks_keeps_a_short_queue_and_hurts_no_other() {
    for (ecn, percent) in [(false, 101), (false, 300), (true, 110), (true, 1000)] {
        let flood = Source { ecn: self::ecn(ecn), ..heavy(DEFAULT, percent) };
        let beside = Source { host: Some(0), ..heavy(DEFAULT, 20) };
        let (rig, fates) =
            run(&fair(), &[Source { host: Some(0), ..flood }, beside, heavy(BULK, 10)]);
        // Until it is found out, after a second, it may crowd the last buffer.
        assert!(fates[1].loses_nothing() && fates[2].lost_at_end == 0, "{fates:?}");
        assert!(fates.iter().all(|it| it.longest_at_end < Nanos::from_millis(25)), "{fates:?}");
        assert_near(&[fates[0].percent_of_link()], &[70]);
        assert_eq!(rig.total(|class| class.marked) != 0, ecn);
        assert!(rig.counters(DEFAULT).overflows > rig.drops(DropReason::OverShare));
    }
}

#[test]
fn a_standing_queue_costs_drops_or_marks_and_a_passing_burst_does_not() {
    // Of `queued` packets, as many are replaced as leave in the first `replaced` turns.
    let signals = |queued, replaced, ecn_capable| {
        let mut rig = Rig::new(&preset(FlowMode::Fair, &[7, 16, 48, 1000], 20_000_000));
        let info = PacketInfo { ecn: ecn(ecn_capable), ..packet(DEFAULT, FULL, 0) };
        for turn in 0..queued + replaced {
            rig.run_until(rig.now + Nanos(if turn < queued { 0 } else { PACKET_TIME }));
            rig.offer(&info);
        }
        rig.drain();
        assert_eq!(rig.dice.marks, rig.counters(DEFAULT).marked);
        assert_eq!(rig.evicted.len() as u64, rig.drops(DropReason::Early));
        (rig.evicted.len(), rig.dice.marks)
    };
    assert_eq!(signals(400, 0, false), (0, 0));
    // The queue is above its target when its first window ends at 7 ms, so signals come at 107, 178 and 236 ms.
    assert_eq!([signals(20, 400, false), signals(20, 400, true)], [(3, 0), (0, 3)]);
}

#[test]
fn a_scalable_senders_packets_are_marked_on_their_own_wait() {
    let marks = |l4s, field, rate| {
        let mut settings = preset(FlowMode::Fair, &[7, 16, 48, 176], rate);
        settings.l4s = l4s;
        let mut rig = Rig::new(&settings);
        // A mark from further up the path does not hide what the sender is.
        for ecn in [field, Ecn::MARKED].repeat(10) {
            rig.offer(&PacketInfo { ecn, ..packet(DEFAULT, FULL, 0) });
        }
        assert_eq!((rig.drain().len(), rig.counters(DEFAULT).marked), (20, 0));
        rig.counters(DEFAULT).l4s_marked
    };
    // Those that wait 1 ms or two packets at most are spared, and so is the last.
    assert_eq!([20_000_000, 100_000_000].map(|rate| marks(true, Ecn::SCALABLE, rate)), [16, 10]);
    assert_eq!(
        [marks(false, Ecn::SCALABLE, 20_000_000), marks(true, Ecn::CLASSIC, 20_000_000)],
        [0, 0]
    );
}

#[test]
fn the_fattest_flow_loses_also_after_a_fatter_one_has_gone() {
    let mut rig = Rig::new(&preset(FlowMode::Fair, &[40], 20_000_000));
    let offer = |rig: &mut Rig, size, flow| rig.offer(&packet(0, size, flow)).unwrap();
    // The first sends all of its small packets in one turn, and the thin flows follow it in the round.
    (0..2).for_each(|_| _ = offer(&mut rig, FULL, 9));
    (0..40).for_each(|_| _ = offer(&mut rig, Bytes(30), 0));
    let thin = [1, 1, 1, 1, 2, 2, 2, 2].map(|flow| offer(&mut rig, FULL, flow));
    (0..28).for_each(|_| _ = offer(&mut rig, FULL, 3));
    rig.run_until(rig.now + Nanos(8 * PACKET_TIME));
    (4..20).for_each(|flow| _ = offer(&mut rig, FULL, flow));
    assert!(
        !rig.evicted.is_empty() && thin.iter().all(|it| !rig.evicted.contains(it)),
        "{:?}",
        rig.evicted
    );
}

#[test]
fn no_storm_of_flows_or_hosts_shuts_out_a_known_light_flow() {
    let storm = |class, size, gap, hosts| Source {
        class,
        size,
        gap,
        flows: 1 << 30,
        hosts,
        ..light(class)
    };
    for hosts in [1, 1 << 30] {
        for (settings, storm) in [
            (fair(), storm(DEFAULT, FULL, 20_000, hosts)),
            (fair(), storm(DEFAULT, Bytes(64), 10_000, hosts)),
            (fair(), storm(VOICE, Bytes(64), 10_000, hosts)),
            (fair(), storm(BULK, FULL, 20_000, hosts)),
            (
                preset(FlowMode::Fair, &[4, 8, 16, 32], 1_000_000),
                storm(DEFAULT, FULL, 1_000_000, hosts),
            ),
            (gigabit(), storm(DEFAULT, FULL, 6_000, hosts)),
        ] {
            // They are there first, and one of them is on the storm's own host.
            let known = [Source { host: Some(0), ..light(DEFAULT) }, light(DEFAULT), light(VOICE)];
            let storm = Source { host: Some(0), start: 50_000_000, ..storm };
            let (_, fates) = run(&settings, &[&known[..], &[storm]].concat());
            let soon = Nanos(8 * settings.pace.time(FULL).0);
            assert!(fates[3].sent < fates[3].offered);
            assert!(
                fates[..3].iter().all(|it| it.loses_nothing() && it.longest < soon),
                "{fates:?}"
            );
        }
    }
}

#[test]
fn a_storm_of_new_flows_leaves_a_transfer_a_good_part_of_the_link() {
    for (hosts, own_host) in [(1, Some(0)), (1, None), (1 << 30, None)] {
        let storm = Source { flows: 1 << 30, hosts, host: Some(0), ..heavy(DEFAULT, 500) };
        let transfer = Source { host: own_host, ..heavy(DEFAULT, 30) };
        let (_, fates) = run(&fair(), &[transfer, Source { start: 50_000_000, ..storm }]);
        assert!(fates[0].loses_nothing(), "{fates:?}");
    }
}

#[test]
fn flows_beyond_the_table_are_queued_and_stay_in_order() {
    let mut settings = preset(FlowMode::Fair, &[7, 16, 60_000, 65_000], 20_000_000);
    settings.round_trip = Nanos::from_millis(100_000);
    let (mut rig, flows, mut sent) = (Rig::new(&settings), 10_000, Vec::new());
    for number in 0..5 * flows {
        assert!(rig.offer(&packet(DEFAULT, Bytes(64), number % flows)).is_some());
        // Entries so fall idle while their sets' other flows still wait in the spill.
        sent.extend(rig.run_until(rig.now + Nanos(15_000)).into_iter().map(|(number, _)| number));
    }
    sent.extend(rig.drain());
    assert_eq!(sent.len() as u64, 5 * flows);
    let mut newest = HashMap::new();
    assert!(
        sent.iter().all(|&number| newest.insert(u64::from(number) % flows, number) < Some(number))
    );
}

#[test]
fn overflow_drop_police_and_expire_hold_for_the_class_that_the_rules_gave() {
    let flood = |change: fn(&mut Settings)| {
        let mut settings = fair();
        settings.classes[Class::TOP].share = bytemuck::Zeroable::zeroed();
        change(&mut settings);
        let (rig, fates) = run(&settings, &[heavy(VOICE, 150), light(VOICE)]);
        assert_eq!(rig.total(|class| class.arrived), rig.counters(VOICE).arrived);
        (rig, fates)
    };
    let (rig, fates) = flood(|it| it.classes[Class::TOP].overflow = Excess::Drop);
    assert!(fates[1].loses_nothing() && rig.drops(DropReason::Overflow) != 0, "{fates:?}");
    assert!(Some(rig.counters(VOICE).max_delay) <= fair().delay_bound(Class::TOP));

    let (rig, _) = flood(|it| it.expire[VOICE] = Nanos::from_millis(3));
    assert!(rig.drops(DropReason::Expired) != 0);
    assert!(rig.counters(VOICE).max_delay <= Nanos::from_millis(3));

    let (rig, fates) = flood(|it| {
        let pace = Pace::of(Rate(2_000_000));
        let burst = pace.time_of_many(FULL, 4);
        it.classes[Class::TOP].policing = Policing { pace, burst, excess: Excess::Drop };
    });
    assert!(rig.drops(DropReason::Policer) != 0);
    assert_near(&[fates[0].percent_of_link()], &[10]);
}

#[test]
fn the_end_of_a_marked_burst_does_not_wait_behind_the_lowest_class() {
    let mut rig = Rig::new(&fair());
    (0..100).for_each(|flow| _ = rig.offer(&packet(BULK, FULL, flow)));
    let last = (0..40).filter_map(|_| rig.offer(&packet(VIDEO, FULL, 0))).last();
    let turn = rig.drain().into_iter().position(|number| Some(number) == last);
    assert!(turn.is_some_and(|turn| turn <= 80), "half of the link takes 80 turns, not {turn:?}");
}

#[test]
fn what_a_class_cannot_hold_crowds_no_other_buffer() {
    let mut settings = fair();
    settings.classes[Class::TOP].share = bytemuck::Zeroable::zeroed();
    settings.classes.0[1..].iter_mut().for_each(|class| class.price = 1000);
    let mut rig = Rig::new(&settings);
    (0..30).for_each(|flow| _ = rig.offer(&packet(VOICE, FULL, flow)));
    assert_eq!([VOICE, BULK].map(|buffer| rig.engine.level(Class::new(buffer))), [7, 7]);
    assert_eq!(rig.drain().len(), 30);
}

#[test]
fn a_packet_that_its_policer_moved_down_stays_down() {
    let mut settings = fair();
    let pace = Pace::of(Rate::MIN);
    for class in [VOICE, VIDEO, DEFAULT] {
        settings.classes[Class::new(class)].policing =
            Policing { pace, burst: Nanos::ZERO, excess: Excess::Demote };
    }
    let mut rig = Rig::new(&settings);
    let order = [(BULK, 1), (BULK, 1), (BULK, 1), (BULK, 1), (VOICE, 2)];
    order.into_iter().for_each(|(class, flow)| _ = rig.offer(&packet(class, FULL, flow)));
    assert_eq!(rig.drain(), [0, 1, 2, 3, 4]);
}

#[test]
fn a_stalled_link_makes_packets_late_and_costs_none_of_them() {
    let mut rig = Rig::new(&fair());
    (0..6).for_each(|number| _ = rig.offer(&packet(VOICE, Bytes(214), number % 2)));
    rig.now += Nanos::from_millis(50);
    assert_eq!((rig.drain().len(), rig.counters(VOICE).late), (6, 6));
}

#[test]
fn the_tables_show_what_each_host_and_flow_has_sent() {
    let (rig, fates) = run(&fair(), &[Source { flows: 2, ..heavy(DEFAULT, 30) }, heavy(BULK, 20)]);
    let tables = rig.engine.flow_tables();
    let sent = |class: usize| {
        let hosts = tables.hosts().filter(|it| it.account.index() == class).map(|it| it.sent_bytes);
        let flows = tables.flows().filter(|it| it.account.index() == class).map(|it| it.sent_bytes);
        [hosts.sum::<u64>(), flows.sum()].map(|bytes| bytes / u64::from(FULL.0))
    };
    assert_eq!([sent(DEFAULT), sent(BULK)], [[fates[0].sent; 2], [fates[1].sent; 2]]);
    assert_eq!(tables.flows().count(), 3);
}

proptest! {
    #![proptest_config(cases(300))]

    /// Even as flows change hosts, and the discipline and the thresholds change under them.
    #[test]
    fn no_flow_is_reordered(packets in vec((0..24_u64, 64..=1514_u32, 0..700_000_u64, 0..50_u32, 0..400_usize), 1..2000)) {
        use Discipline::*;
        let mut rig = Rig::new(&preset(FlowMode::Fair, &[3, 6, 9, 14], 20_000_000));
        let (mut flows, mut sent) = (Vec::new(), Vec::new());
        for (flow, size, gap, host, change) in packets {
            sent.extend(rig.run_until(rig.now + Nanos(gap)).into_iter().map(|(number, _)| number));
            if let Some(&discipline) = [Fsb, Fsb, FsbStrict, Fifo, Hol, Pj, Mbp, Jos, Jia1, Jia2].get(change) {
                let mut settings = preset(FlowMode::Fair, &[3, 6, 9, 10 + host as u16], 20_000_000);
                (settings.discipline, settings.jump_chance, settings.jump_after) = (discipline, 1 << 30, Nanos::from_millis(2));
                rig.configure(&settings);
            }
            let host_hash = (flow as u32 / 8 + host / 48).wrapping_mul(0x9e37_79b9);
            rig.offer(&PacketInfo { host_hash, ..packet(flow as usize % 4, Bytes(size), flow) });
            flows.push(flow);
        }
        let mut newest = HashMap::new();
        for number in sent.into_iter().chain(rig.drain()) {
            prop_assert!(newest.insert(flows[number as usize], number) < Some(number));
        }
    }

    /// The buffers then hold places of both kinds, and those of classes that are gone.
    #[test]
    fn every_packet_is_accounted_for_as_the_flow_mode_and_the_classes_change(steps in vec((0..4_usize, 0..9_u64, 0..600_000_u64, 0..100_usize), 1..1000)) {
        use FlowMode::*;
        let mut settings = preset(Fair, &[3, 6, 9, 14], 20_000_000);
        let (mut rig, mut queued, mut left) = (Rig::new(&settings), 0, 0);
        for (class, flow, gap, change) in steps {
            left += rig.run_until(rig.now + Nanos(gap)).len();
            if let Some(&mode) = [Fair, Fair, Off, Wfq, Las].get(change) {
                settings = preset(mode, &[3, 6, 9, 14][..3 + class % 2], 20_000_000);
                rig.configure(&settings);
            }
            let info = packet(class.min(settings.last.index()), FULL, flow);
            queued += usize::from(rig.offer(&PacketInfo { control: flow == 0, ..info }).is_some());
            prop_assert_eq!(rig.total(|class| class.backlog()), u64::from(rig.engine.backlog()));
        }
        prop_assert_eq!(left + rig.drain().len() + rig.evicted.len(), queued);
    }
}

#[test]
fn with_hosts_on_both_sides_no_address_gains_by_having_many_flows() {
    // Each case gives its flows' near and far hosts. The last flow has both of its own to itself.
    for flows in [[(1, 1), (1, 2), (1, 3), (2, 4)], [(1, 1), (2, 1), (3, 1), (4, 2)]] {
        let mut settings = diffserv4(FlowMode::Fair);
        settings.hosts = scheduler_common::settings::HostSide::Both;
        let (mut rig, mut sent) = (Rig::new(&settings), Vec::new());
        for _ in 0..4000 {
            for (flow, (near, far)) in flows.into_iter().enumerate() {
                let hash = |host| packet(DEFAULT, FULL, host).flow_hash as u32;
                let (host_hash, far_host_hash) = (hash(10 + near), hash(20 + far));
                rig.offer(&PacketInfo {
                    host_hash,
                    far_host_hash,
                    ..packet(DEFAULT, FULL, flow as u64)
                });
            }
            sent.extend(rig.run_until(rig.now + Nanos(PACKET_TIME)));
        }
        let percent = 100 * sent.iter().filter(|(number, _)| number % 4 == 3).count() / sent.len();
        assert!((48..=51).contains(&percent), "{percent}% with {flows:?}");
    }
}
