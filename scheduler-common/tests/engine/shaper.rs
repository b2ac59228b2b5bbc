//! The shaper, link overhead, policers, expiry and the audit.

use crate::rig::{FULL, Rig};
use scheduler_common::counters::{DELAY_BUCKETS, DropReason, Histogram};
use scheduler_common::overhead::{Framing, Overhead};
use scheduler_common::settings::{BufferRule, Discipline, Excess, Policing};
use scheduler_common::{Bytes, Class, Nanos, Pace, PacketInfo, Rate, Settings};

/// A full packet takes exactly a millisecond.
const ONE_A_MILLISECOND: Rate = Rate(1514 * 8 * 1000);

fn shaped(thresholds: &[u16], rate: Rate) -> Settings {
    let mut settings = Settings::new(thresholds, 1);
    settings.shape(rate);
    settings
}

fn backlogged(settings: &Settings, packets: usize) -> Rig {
    let mut rig = Rig::new(settings);
    (0..packets).for_each(|_| _ = rig.arrive(0));
    rig
}

fn burst(rig: &mut Rig) -> usize {
    std::iter::from_fn(|| rig.dequeue()).count()
}

#[test]
fn the_rate_is_right_from_1_kbit_to_400_gbit() {
    for rate in
        [1_000, 64_000, 20_000_000, (1 << 32) + 1, (1 << 35) + 8, 399_999_999_999, 400_000_000_000]
    {
        for size in [64, 1514] {
            let mut rig = Rig::new(&shaped(&[60_000], Rate(rate)));
            let start = rig.now;
            (0..50_000).for_each(|_| _ = rig.offer(&PacketInfo::plain(Class::TOP, Bytes(size))));
            rig.drain();
            let sent =
                50_000.0 * f64::from(size) * 8e9 / rig.engine.link_free_at().since(start).0 as f64;
            assert!((sent / rate as f64 - 1.0).abs() < 5e-5, "{sent} for {rate}");
        }
    }
}

#[test]
fn it_makes_up_for_a_late_timer_but_not_for_a_long_stall() {
    let mut rig = backlogged(&shaped(&[100], ONE_A_MILLISECOND), 100);
    assert_eq!(burst(&mut rig), 1);
    rig.now += Nanos(4_500_000);
    assert_eq!(burst(&mut rig), 4);
    rig.now += Nanos(500_000);
    assert_eq!(burst(&mut rig), 1);
    rig.now += Nanos::from_millis(5000);
    assert_eq!(burst(&mut rig), 11);
}

#[test]
fn idle_time_earns_no_burst() {
    let mut rig = backlogged(&shaped(&[100], ONE_A_MILLISECOND), 1);
    rig.drain();
    rig.now += Nanos::from_millis(5000);
    (0..20).for_each(|_| _ = rig.arrive(0));
    assert_eq!(burst(&mut rig), 1);
}

#[test]
fn a_new_rate_takes_effect_while_a_packet_waits_on_the_old() {
    let mut rig = backlogged(&shaped(&[100], Rate::MIN), 3);
    assert_eq!(burst(&mut rig), 1);
    rig.now += Nanos::from_millis(100);
    rig.configure(&shaped(&[100], ONE_A_MILLISECOND));
    assert_eq!(rig.run_until(rig.now + Nanos::from_millis(2)).len(), 2);
    assert_eq!(rig.counters(0).late, 0, "they waited at the slower rate");
}

#[test]
fn the_audit_counts_a_packet_only_once_it_is_past_its_bound() {
    let settings = shaped(&[4], ONE_A_MILLISECOND);
    let bound = settings.delay_bound(Class::TOP).unwrap();
    assert_eq!(bound.0 / 1000, 5000);
    for (wait, late) in [(bound, 0), (bound + Nanos(1), 1)] {
        let mut rig = backlogged(&settings, 1);
        rig.now += wait;
        rig.dequeue();
        assert_eq!((rig.counters(0).late, rig.counters(0).max_delay), (late, wait));
    }
}

#[test]
fn every_delay_falls_between_its_buckets_edges() {
    for bucket in 0..DELAY_BUCKETS - 1 {
        let (low, high) = (Histogram::lower_edge(bucket), Histogram::lower_edge(bucket + 1));
        assert_eq!([low, Nanos(high.0 - 1)].map(Histogram::bucket), [bucket; 2]);
    }
    assert_eq!(Histogram::bucket(Nanos::NEVER), DELAY_BUCKETS - 1);

    let mut rig = backlogged(&shaped(&[1000], ONE_A_MILLISECOND), 1000);
    rig.drain();
    let millis = |per_mille| rig.counters(0).delay_quantile(per_mille).unwrap().0 / 1_000_000;
    assert!((495..=505).contains(&millis(500)) && (985..=999).contains(&millis(990)));
}

#[test]
fn a_packet_that_waited_too_long_is_dropped_instead_of_sent() {
    let mut settings = shaped(&[10, 20], ONE_A_MILLISECOND);
    settings.expire[0] = Nanos(2_500_000);
    let mut rig = backlogged(&settings, 5);
    rig.arrive(1);
    assert_eq!((rig.drain(), rig.drops(DropReason::Expired)), (vec![0, 1, 2, 5], 2));
}

#[test]
fn overhead_is_added_then_padded_then_framed_for_each_segment() {
    let link =
        |extra, minimum, framing| Overhead { extra, minimum, from_network_layer: true, framing };
    let charge =
        |overhead: Overhead, size, segments| overhead.charge(Bytes(size), Bytes(14), segments).0;
    assert_eq!(charge(Overhead::default(), 1514, 1), 1514);
    assert_eq!([42, 1514].map(|size| charge(link(38, 84, Framing::None), size, 1)), [84, 1538]);
    assert_eq!([70, 71].map(|size| charge(link(40, 0, Framing::Atm), size, 1)), [106, 159]);
    assert_eq!(charge(link(30, 0, Framing::Ptm), 1514, 1), 1554);
    assert_eq!(charge(link(40, 0, Framing::Atm), 15_140, 10), 10 * 33 * 53);
    assert_eq!(charge(link(-64, 0, Framing::None), 42, 1), 1);
}

#[test]
fn a_policer_passes_its_rate_and_burst_and_demotes_or_drops_the_rest() {
    for (excess, demoted, dropped) in [(Excess::Demote, 746, 0), (Excess::Drop, 0, 746)] {
        let (mut settings, pace) =
            (shaped(&[10, 20], ONE_A_MILLISECOND), Pace::of(Rate(ONE_A_MILLISECOND.0 / 4)));
        settings.classes[Class::TOP].policing =
            Policing { pace, burst: pace.time_of_many(FULL, 5), excess };
        let mut rig = Rig::new(&settings);
        for _ in 0..1000 {
            rig.arrive(0);
            rig.run_until(rig.now + Nanos::from_millis(1));
        }
        assert_eq!((rig.counters(0).sent(), rig.counters(1).sent()), (254, demoted));
        assert_eq!(rig.drops(DropReason::Policer), dropped);
    }
}

#[test]
fn control_packets_pass_a_full_queue_but_a_flood_of_them_does_not_take_the_top_class() {
    let mut rig = backlogged(&shaped(&[4, 8], ONE_A_MILLISECOND), 100);
    let control = PacketInfo { control: true, ..PacketInfo::plain(Class::new(1), Bytes(60)) };
    let first = rig.offer(&control).expect("a reserved place");
    assert!(rig.drain().iter().position(|&number| number == first).unwrap() <= 5);

    let before = rig.counters(0).sent();
    for _ in 0..25_000 {
        rig.offer(&control);
        rig.run_until(rig.now + Nanos(40_000));
    }
    assert!((1500..1650).contains(&(rig.counters(0).sent() - before)), "a sixteenth of the link");
}

#[test]
fn control_packets_find_room_however_far_others_have_overfilled_the_top_buffer() {
    use {BufferRule::*, Discipline::*};
    for (discipline, rule) in
        [(Pj, Nested), (Mbp, Nested), (Jos, Nested), (Fsb, Shared), (Fifo, Nested)]
    {
        let mut settings = shaped(&[4, 64], ONE_A_MILLISECOND);
        (settings.discipline, settings.buffer_rule) = (discipline, rule);
        (settings.jump_after, settings.jump_chance) = (Nanos::from_millis(2), 1 << 31);
        let (mut rig, mut controls, mut sent) = (Rig::new(&settings), Vec::new(), Vec::new());
        for step in 0..2000 {
            rig.arrive(usize::from(rule != Shared));
            if step % 100 == 99 {
                let control =
                    PacketInfo { control: true, ..PacketInfo::plain(Class::new(1), Bytes(60)) };
                controls.push(rig.offer(&control).expect("a reserved place"));
            }
            sent.extend(
                rig.run_until(rig.now + Nanos(500_000)).into_iter().map(|(number, _)| number),
            );
        }
        sent.extend(rig.drain());
        assert!(controls.iter().all(|number| sent.contains(number)), "{discipline:?}, {rule:?}");
    }
}

#[test]
fn charged_drops_take_their_link_time_up_to_a_third_and_no_packet_is_late() {
    for (offered, charges_drops, sent) in
        [(1250, false, 1000), (1250, true, 667), (4000, true, 667), (900, true, 900)]
    {
        let mut settings = shaped(&[20], ONE_A_MILLISECOND);
        settings.charges_drops = charges_drops;
        let mut rig = Rig::new(&settings);
        let mut second = || {
            let step = |_| {
                rig.arrive(0);
                rig.run_until(rig.now + Nanos(1_000_000_000 / offered)).len() as u64
            };
            (0..offered).map(step).sum::<u64>()
        };
        let (_, steady) = (second(), second());
        // Whatever is sent, the rest is dropped and charged, so any excess drives it to the limit.
        assert!(steady.abs_diff(sent) <= 2, "{steady} of {offered}");
        assert_eq!(rig.counters(0).late, 0);
    }
}

#[test]
fn the_link_is_charged_once_for_each_drop_and_then_runs_at_its_rate() {
    let mut settings = shaped(&[100], ONE_A_MILLISECOND);
    settings.charges_drops = true;
    let mut rig = backlogged(&settings, 110);
    let start = rig.now;
    assert_eq!(rig.drain().len(), 100);
    assert_eq!((rig.engine.link_free_at().since(start).0 + 500_000) / 1_000_000, 110);
}

#[test]
fn only_packets_beyond_the_largest_or_unread_count_as_such() {
    let mut rig = Rig::new(&shaped(&[10], ONE_A_MILLISECOND));
    for (size, unparsed) in [(1514, true), (1515, false), (9000, false), (60, true), (60, true)] {
        rig.offer(&PacketInfo { unparsed, ..PacketInfo::plain(Class::TOP, Bytes(size)) });
    }
    assert_eq!((rig.engine.counters.oversize, rig.engine.counters.unparsed), (2, 3));
}

#[test]
fn a_faster_policer_forgives_the_debt_of_a_slower_one() {
    let policed = |rate| {
        let (mut settings, pace) = (shaped(&[10], ONE_A_MILLISECOND), Pace::of(rate));
        settings.classes[Class::TOP].policing =
            Policing { pace, burst: pace.time_of_many(FULL, 2), excess: Excess::Drop };
        settings
    };
    let mut rig = backlogged(&policed(Rate::MIN), 5);
    rig.configure(&policed(ONE_A_MILLISECOND));
    rig.now += Nanos::from_millis(2);
    assert!(rig.arrive(0).is_some() && rig.drops(DropReason::Policer) == 3);
}

#[test]
fn control_packets_go_first_in_bursts_of_half_a_full_packet() {
    let mut rig = Rig::new(&shaped(&[50, 100], ONE_A_MILLISECOND));
    let control = PacketInfo { control: true, ..PacketInfo::plain(Class::new(1), Bytes(100)) };
    (0..20).for_each(|_| _ = rig.offer(&control));
    assert_eq!([0, 1].map(|class| rig.counters(class).arrived), [8, 12]);
}
