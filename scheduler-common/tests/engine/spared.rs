//! The packets that `flows: fair` spares or favours, and the flows that its tables have no room for.

use crate::rig::{FULL, Rig};
use crate::traffic::*;
use scheduler_common::counters::DropReason;
use scheduler_common::settings::{AckFilter, Excess, FlowMode};
use scheduler_common::{Bytes, Class, Nanos};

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
fn a_flows_last_packet_gets_no_early_drop() {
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
    // The second starts CoDel's interval.
    assert_eq!((lost(3), lost(4)), (vec![], vec![2]));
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
