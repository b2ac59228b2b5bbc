//! Two packets on one timer, as the qdisc sends them.

use crate::rig::{FULL, Rig, cases};
use crate::traffic::{DEFAULT, VOICE, packet, preset};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use scheduler_common::settings::FlowMode;
use scheduler_common::{Bytes, Nanos, Settings};

/// A full packet takes a tenth of a millisecond.
const RATE: u64 = 1514 * 8 * 10_000;
const PACKET_TIME: u64 = 100_000;
const THRESHOLDS: [u16; 4] = [40, 80, 240, 880];

/// Moves the clock to `time` on timers that fire `lag` late. Returns how many packets each sent.
fn run_timers(rig: &mut Rig, time: Nanos, lag: Nanos) -> Vec<usize> {
    let send_due = |rig: &mut Rig| std::iter::from_fn(|| rig.dequeue()).count();
    let mut bursts = Vec::new();
    send_due(rig);
    while rig.engine.backlog() != 0 && rig.engine.coalesced_wake() + lag <= time {
        rig.now = rig.engine.coalesced_wake() + lag;
        bursts.push(send_due(rig));
    }
    rig.now = time;
    bursts
}

/// One packet is on the wire, and the others are heavy.
fn backlogged(settings: &Settings, class: usize, packets: u64) -> Rig {
    let mut rig = Rig::new(settings);
    (0..packets + 20).for_each(|_| _ = rig.offer(&packet(class, FULL, 1)));
    while u64::from(rig.engine.backlog()) > packets {
        rig.now = rig.now.max(rig.engine.link_free_at());
        rig.dequeue();
    }
    rig
}

fn hold(rig: &Rig) -> u64 {
    rig.engine.coalesced_wake().since(rig.engine.link_free_at()).0.div_ceil(1000) * 1000
}

#[test]
fn heavy_packets_leave_in_pairs_and_the_last_one_on_time() {
    let mut rig = backlogged(&preset(FlowMode::Fair, &THRESHOLDS, RATE), DEFAULT, 9);
    let end = rig.engine.link_free_at() + Nanos(8 * PACKET_TIME + 10);
    assert_eq!(run_timers(&mut rig, end, Nanos(1)), [2, 2, 2, 2, 1]);
}

#[test]
fn nothing_is_held_on_a_slow_link_or_where_the_order_or_the_wait_is_exact() {
    let held = |settings| hold(&backlogged(&settings, DEFAULT, 9));
    let fair = |rate| preset(FlowMode::Fair, &THRESHOLDS, rate);
    assert_eq!([RATE / 2, RATE / 3].map(fair).map(held), [2 * PACKET_TIME, 0]);
    assert_eq!(held(preset(FlowMode::Off, &THRESHOLDS, RATE)), 0);
    let mut expiring = fair(RATE);
    expiring.expire[DEFAULT] = Nanos::from_millis(50);
    assert_eq!(held(expiring), 0);
}

#[test]
fn a_light_packet_is_not_held() {
    for class in [VOICE, DEFAULT] {
        let mut rig = backlogged(&preset(FlowMode::Fair, &THRESHOLDS, RATE), DEFAULT, 9);
        assert_eq!(hold(&rig), PACKET_TIME);
        rig.offer(&packet(class, Bytes(200), 2));
        assert_eq!(hold(&rig), 0);
    }
}

#[test]
fn a_packet_that_has_used_half_of_its_bound_is_not_held() {
    let mut settings = preset(FlowMode::Fair, &[60], RATE);
    settings.round_trip = Nanos::from_millis(1000);
    let mut rig = backlogged(&settings, 0, 40);
    let end = rig.now + Nanos::from_millis(10);
    // The bound is 61 packet times, and the next to leave is the twenty-first.
    assert_eq!(run_timers(&mut rig, end, Nanos(1)), [&[2; 5][..], &[1; 30]].concat());
}

proptest! {
    #![proptest_config(cases(200))]

    /// Floods take packets to their deadlines, and a short round trip has CoDel drop others.
    #[test]
    fn holding_leaves_a_late_timer_its_allowance(
        round_trip in select(vec![1, 100]),
        packets in vec((select(vec![0, 1, 2, 2, 2, 3]), select(vec![0, 0, 0, 0, 1, 2]), 0..120_000_u64), 1..2500),
    ) {
        let mut settings = preset(FlowMode::Fair, &[3, 6, 12, 24], RATE);
        settings.round_trip = Nanos::from_millis(round_trip);
        let (mut rig, lag) = (Rig::new(&settings), Nanos(PACKET_TIME * 9 / 10));
        for (class, flow, gap) in packets {
            rig.offer(&packet(class, FULL, flow));
            let next = rig.now + Nanos(gap);
            run_timers(&mut rig, next, lag);
        }
        prop_assert_eq!(rig.total(|class| class.late), 0);
    }
}
