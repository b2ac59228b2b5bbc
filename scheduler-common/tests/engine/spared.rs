//! The packets that `flows: fair` spares or favours, and the flows that its tables have no room for.

use crate::rig::{FULL, Rig};
use crate::traffic::*;
use scheduler_common::counters::DropReason;
use scheduler_common::settings::{AckFilter, Excess, FlowMode};
use scheduler_common::{Bytes, Class, Nanos, PacketInfo};

#[test]
fn a_class_that_is_over_its_share_of_an_idle_link_is_not_overloaded() {
    for overflow in [Excess::Demote, Excess::Drop] {
        let mut settings = diffserv4(FlowMode::Fair);
        settings.classes[Class::TOP].overflow = overflow;
        let (rig, fates) = run(&settings, &[heavy(VOICE, 45), heavy(VOICE, 45)]);
        assert!(fates.iter().all(Fate::loses_nothing) && rig.counters(VOICE).overflows == 0);
    }
    let sources = [heavy(VOICE, 45), heavy(DEFAULT, 100)];
    let (rig, fates) = run(&diffserv4(FlowMode::Fair), &sources);
    assert!((1..=fates[0].offered).contains(&rig.counters(VOICE).overflows));
}

#[test]
fn a_flows_first_twelve_packets_and_its_last_get_no_early_drop() {
    // The link all but stands still, so CoDel wants a drop at every departure.
    let lost = |packets: u32| {
        let mut rig = Rig::new(&diffserv4(FlowMode::Fair));
        (0..packets).for_each(|_| _ = rig.offer(&packet(DEFAULT, FULL, 1)));
        while rig.engine.backlog() != 0 {
            rig.now += Nanos::from_millis(200);
            rig.dequeue();
        }
        assert_eq!(rig.drops(DropReason::Early), rig.evicted.len() as u64);
        rig.evicted
    };
    // The thirteenth starts CoDel's interval.
    assert_eq!((lost(14), lost(15)), (vec![], vec![13]));
}

#[test]
fn a_flow_that_finds_the_link_idle_gets_its_next_signal_later() {
    let first_drop = |idle_packets: u32| {
        let (mut rig, info) = (Rig::new(&diffserv4(FlowMode::Fair)), packet(DEFAULT, FULL, 1));
        let keep_queue = |rig: &mut Rig| {
            while rig.engine.backlog() < 20 {
                rig.offer(&info);
            }
            rig.run_until(rig.now + Nanos(PACKET_TIME));
        };
        while rig.drops(DropReason::Early) < 20 {
            keep_queue(&mut rig);
        }
        rig.drain();
        for _ in 0..idle_packets {
            rig.run_until(rig.now + Nanos(2 * PACKET_TIME));
            rig.offer(&info);
            rig.drain();
        }
        let (start, drops) = (rig.now, rig.drops(DropReason::Early));
        while rig.drops(DropReason::Early) == drops {
            keep_queue(&mut rig);
        }
        rig.now.since(start)
    };
    // Signals came 22 ms apart, and come 58 ms apart once their count has eased to three.
    let [pressed, eased] = [0, 9].map(first_drop);
    assert!(pressed < Nanos::from_millis(30), "{pressed:?}");
    assert!(eased > Nanos::from_millis(57), "{eased:?}");
}

#[test]
fn a_host_that_was_idle_sends_the_first_packets_of_six_new_flows_beyond_its_share() {
    let mut rig = Rig::new(&preset(FlowMode::Fair, &[400], 20_000_000));
    let of_host = |host_hash, flow| PacketInfo { host_hash, ..packet(0, FULL, flow) };
    // A host is known from its second new flow on.
    rig.offer(&of_host(0x2222_2222, 2));
    rig.drain();
    rig.run_until(rig.now + Nanos::from_millis(10));
    (0..100).for_each(|_| _ = rig.offer(&of_host(0x1111_1111, 1)));
    rig.run_until(rig.now + Nanos(20 * PACKET_TIME));
    let page: Vec<_> =
        (10..30).map(|flow| rig.offer(&of_host(0x2222_2222, flow)).unwrap()).collect();
    let order = rig.drain();
    let runs = order.split(|number| !page.contains(number)).map(<[_]>::len);
    assert_eq!(runs.max(), Some(7), "six, and the packet of its own turn");
}

#[test]
fn the_ack_filter_leaves_other_light_flows_light() {
    let longest = |ack_filter| {
        let mut settings = diffserv4(FlowMode::Fair);
        settings.ack_filter = ack_filter;
        let uploads = Source { flows: 8, hosts: 8, ..heavy(DEFAULT, 110) };
        run(&settings, &[uploads, light(DEFAULT)]).1[1].longest
    };
    assert_eq!(longest(AckFilter::On), longest(AckFilter::Off));
}

#[test]
fn each_class_has_its_own_spill_and_a_storm_leaves_no_flow_locked_out_of_the_table() {
    let mut rig = Rig::new(&preset(FlowMode::Fair, &[20_000, 30_000, 40_000], 1_000_000_000));
    let sizes = [Bytes(100), Bytes(200)];
    for flow in 0..12_000 {
        let class = flow as usize % 2;
        rig.offer(&packet(class + 1, sizes[class], flow)).unwrap();
    }
    assert_eq!(rig.drain().len(), 12_000);
    assert_eq!([1, 2].map(|class| rig.counters(class).sent_bytes), [600_000, 1_200_000]);

    rig.run_until(rig.now + Nanos::from_millis(5000));
    (20_000..20_200).for_each(|flow| _ = rig.offer(&packet(VOICE, FULL, flow)));
    let flows = rig.engine.flow_tables().flows();
    assert_eq!(flows.filter(|flow| flow.account.index() == VOICE).count(), 200);
}
