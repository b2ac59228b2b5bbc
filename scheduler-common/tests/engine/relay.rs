//! What only the relay asks of the engine: stand-ins, room for its lag, and a fresh start.

use crate::rig::{FULL, Rig};
use crate::traffic::{DEFAULT, PACKET_TIME, VOICE, diffserv4, packet, preset};
use scheduler_common::counters::DropReason;
use scheduler_common::settings::{Discipline, FlowMode};
use scheduler_common::{Class, Departure, Nanos, Settings};

fn fair() -> Settings {
    diffserv4(FlowMode::Fair)
}

#[test]
fn a_stand_in_takes_a_turn_at_the_link_and_is_counted_nowhere() {
    let mut rig = Rig::new(&fair());
    let (info, start) = (packet(VOICE, FULL, 1), rig.now);
    let slot = rig.engine.enqueue_stand_in(&info, start).queued.unwrap();
    assert_eq!(rig.engine.level(Class::TOP), 1);
    assert_eq!(rig.engine.dequeue(start, &mut rig.dice), Departure::Send(slot));
    assert!(rig.engine.link_free_at().since(start).0.abs_diff(PACKET_TIME) <= 1);

    let queued = (0..200).filter_map(|_| rig.engine.enqueue_stand_in(&info, start).queued).count();
    assert_eq!((queued, rig.discard_all()), (7, 7), "its buffer holds no more");
    assert_eq!(rig.total(|class| class.arrived + class.sent() + class.dropped()), 0);
}

#[test]
fn what_was_sent_early_is_charged_to_its_flow() {
    let mut rig = Rig::new(&fair());
    rig.offer(&packet(DEFAULT, FULL, 2));
    (0..7).for_each(|_| rig.engine.note_sent_early(&packet(VOICE, FULL, 1), rig.now));
    let sent: Vec<_> = rig.engine.flow_tables().flows().map(|flow| flow.sent_bytes).collect();
    assert!(sent.contains(&(7 * u64::from(FULL.0))), "{sent:?}");
}

#[test]
fn a_heavy_packet_is_dropped_at_its_deadline_or_as_much_sooner_as_the_caller_may_lag() {
    let sent = |lag: u64| {
        let mut settings = preset(FlowMode::Fair, &[40], 20_000_000);
        settings.round_trip = Nanos::from_millis(10_000);
        let mut rig = Rig::new(&settings);
        rig.engine.allow_for_lag(Nanos(lag * PACKET_TIME + PACKET_TIME / 2));
        (0..40).for_each(|_| _ = rig.offer(&packet(0, FULL, 1)));
        let sent = rig.drain().len() as u64;
        assert_eq!(rig.drops(DropReason::Overdue), 40 - sent);
        sent
    };
    assert_eq!([0, 1, 7].map(sent), [40, 39, 33]);
}

#[test]
fn it_is_pressed_once_the_first_buffer_has_less_room_than_the_lag() {
    for (discipline, room) in [(Discipline::Fsb, 7), (Discipline::Fifo, 176)] {
        let mut settings = diffserv4(FlowMode::Off);
        settings.discipline = discipline;
        let (mut rig, lag) = (Rig::new(&settings), Nanos(5 * PACKET_TIME / 2));
        let fill = |_: &u32| rig.arrive(VOICE).is_some() && !rig.engine.is_pressed(lag);
        assert_eq!((0..).take_while(fill).count(), room - 3);
    }
}

#[test]
fn a_new_relay_counts_what_the_last_one_held_as_dropped_and_starts_afresh() {
    let mut rig = Rig::new(&fair());
    let fill = |rig: &mut Rig| -> Vec<_> {
        let mut offer = |flow: u64| rig.engine.enqueue(&packet(DEFAULT, FULL, flow % 3), rig.now);
        (0..30).map(|flow| offer(flow).queued.unwrap()).collect()
    };
    let slots = fill(&mut rig);
    for times in 1..=2 {
        rig.engine.clear();
        assert_eq!((rig.engine.backlog(), rig.drops(DropReason::Reset)), (0, 30 * times));
        assert_eq!(rig.engine.flow_tables().flows().count(), 0);
        assert_eq!(fill(&mut rig), slots);
    }
}

#[test]
fn slots_are_used_again_so_that_memory_follows_the_backlog() {
    let mut rig = Rig::new(&fair());
    for _ in 0..100 {
        let queued =
            [1, 2, 3].map(|flow| rig.engine.enqueue(&packet(DEFAULT, FULL, flow), rig.now));
        assert!(queued.iter().all(|arrival| arrival.queued.unwrap().index() <= 3));
        assert_eq!(rig.discard_all(), 3);
    }
}

#[test]
fn a_stand_in_that_is_pushed_out_or_expires_is_not_charged_as_a_drop() {
    let link_time = |stand_ins: bool, expire: Nanos| {
        let mut settings = preset(FlowMode::Off, &[2, 3], 20_000_000);
        (settings.charges_drops, settings.expire[1]) = (true, expire);
        let Rig { mut engine, mut dice, now, .. } = Rig::new(&settings);
        let (low, top) = (packet(1, FULL, 1), packet(0, FULL, 2));
        for _ in 0..3 {
            if stand_ins {
                engine.enqueue_stand_in(&low, now)
            } else {
                engine.enqueue(&low, now)
            };
        }
        assert!(engine.enqueue(&top, now).pushed_out.is_some());
        while engine.backlog() != 0 {
            engine.dequeue(engine.link_free_at(), &mut dice);
        }
        // What is still owed is paid with these.
        for _ in 0..10 {
            engine.enqueue(&top, engine.link_free_at());
            engine.dequeue(engine.link_free_at(), &mut dice);
        }
        (engine.link_free_at().since(now).0 + PACKET_TIME / 2) / PACKET_TIME - 10
    };
    assert_eq!([Nanos::ZERO, Nanos(1)].map(|expire| link_time(false, expire)), [4, 4]);
    assert_eq!([Nanos::ZERO, Nanos(1)].map(|expire| link_time(true, expire)), [3, 1]);
}
