//! What the relay's hook may send on at once.

use crate::rig::FULL;
use crate::traffic::{DEFAULT, PACKET_TIME, VOICE, diffserv4, packet, preset};
use bytemuck::Zeroable;
use scheduler_common::counters::{Account, ClassCounters};
use scheduler_common::layout::fast_path::{FastPath, Lane};
use scheduler_common::settings::{Discipline, FlowMode};
use scheduler_common::{Bytes, Class, Nanos, Pace, PacketInfo, Rate, Settings};
use std::collections::HashSet;

const NOW: Nanos = Nanos::from_millis(1000);

fn lane(port: u32) -> Lane {
    let mut info = packet(VOICE, FULL, 0);
    info.tuple.source_port = port;
    Lane::of_flow(&info, &diffserv4(FlowMode::Fair))
}

#[test]
fn it_is_closed_wherever_the_hook_could_not_do_what_the_engine_would() {
    let is_open = |change: fn(&mut Settings)| {
        let mut settings = diffserv4(FlowMode::Fair);
        change(&mut settings);
        settings.derive();
        settings.fast_path.is_open()
    };
    let open: [fn(&mut Settings); 3] =
        [|_| (), |it| it.has_host_rules = true, |it| it.looks_behind_nat = true];
    let closed: [fn(&mut Settings); 6] = [
        |it| it.flows = FlowMode::Off,
        |it| it.discipline = Discipline::Hol,
        |it| it.shaped = false,
        |it| it.washes = true,
        |it| it.reads_connection_mark = true,
        |it| (it.has_host_rules, it.looks_behind_nat) = (true, true),
    ];
    assert_eq!((open.map(is_open), closed.map(is_open)), ([true; 3], [false; 6]));
}

#[test]
fn a_packet_that_needs_more_than_its_turn_goes_to_the_relay() {
    let (mut settings, plain) = (diffserv4(FlowMode::Fair), packet(DEFAULT, FULL, 0));
    settings.classes[Class::TOP].policing.pace = Pace::of(Rate::MIN);
    let others = [
        PacketInfo { control: true, ..plain },
        PacketInfo { unparsed: true, ..plain },
        PacketInfo { size: Bytes(FULL.0 + 1), ..plain },
        PacketInfo { class: Class::TOP, ..plain },
    ];
    assert!(FastPath::suits(&plain, &settings));
    assert_eq!(others.map(|info| FastPath::suits(&info, &settings)), [false; 4]);
}

#[test]
fn the_link_is_idle_once_the_hook_and_the_relay_have_both_finished() {
    let (shared, settings) = (FastPath::zeroed(), diffserv4(FlowMode::Fair));
    let idle_from = |time: Nanos| {
        assert_eq!([Nanos(time.0 - 3), time].map(|now| shared.is_link_idle(now)), [false, true]);
    };
    (0..2).for_each(|_| shared.occupy_link(FULL, &settings, NOW));
    idle_from(NOW + Nanos(2 * PACKET_TIME));
    shared.free_link();
    shared.relay_done_at.set(NOW.0);
    idle_from(NOW);
    shared.redirected.set(1);
    assert!(!shared.is_link_idle(NOW));
    shared.forget_redirected();
    idle_from(NOW);
}

#[test]
fn a_packet_passes_none_that_may_be_of_its_flow() {
    let (shared, settings) = (FastPath::zeroed(), diffserv4(FlowMode::Fair));
    let passes = |lane| shared.admits_light(lane, Bytes(100), &settings, NOW);
    shared.redirected_in(lane(1)).set(1);
    assert_eq!([lane(1), lane(2), Lane::LOWER].map(passes), [false, true, false]);
    shared.redirected_in(Lane::UNKNOWN).set(1);
    assert_eq!([lane(1), lane(2)].map(passes), [false; 2]);

    let lanes: HashSet<_> = (0..5000).map(|port| bytemuck::cast::<_, u8>(lane(port))).collect();
    assert_eq!(lanes, (2..=255).collect());
}

#[test]
fn light_packets_get_half_of_the_top_buffer_at_once_and_half_of_its_share_in_time() {
    let passed = |threshold, flows: u32, length: u64| {
        let settings = preset(FlowMode::Fair, &[threshold, 200], 20_000_000);
        let shared = FastPath::zeroed();
        let passes = |step: &u64| {
            let now = NOW + Nanos(step * length / 10_000);
            shared.admits_light(lane(*step as u32 % flows), FULL, &settings, now)
        };
        (0..10_000).filter(passes).count()
    };
    assert_eq!([2, 12, 100].map(|threshold| passed(threshold, 100, 0)), [2, 6, 16]);
    assert_eq!(passed(12, 1, 0), 3, "one flow gets half of that");
    // The share is a quarter of the link.
    assert_eq!([1, 100].map(|flows| passed(12, flows, 804 * PACKET_TIME)), [103, 106]);
}

#[test]
fn what_has_passed_counts_as_sent_without_delay() {
    let (shared, mut counters) = (FastPath::zeroed(), ClassCounters::zeroed());
    shared.passed(Account::new(1)).packets.set(3);
    shared.passed(Account::new(1)).bytes.set(400);
    [0, 1, 1].into_iter().for_each(|it| shared.passed(Account::new(it)).add_to(&mut counters));
    assert_eq!((counters.arrived, counters.delays.0[0], counters.sent_bytes), (6, 6, 800));
}
