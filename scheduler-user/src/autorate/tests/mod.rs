//! The follower on simulated links.

mod link;
mod senders;

use super::{Activity, Health, Seconds};
use link::{Conduct, Course, IN, OUT, Outcome, Scene, always};
use senders::Load;

const PHASE: Seconds = 15.0;
/// This share of the link in whole frames is 85% in TCP's payload.
const FULL_USE: f64 = 0.89;

fn phases<T: Copy + 'static>(values: [T; 4]) -> Course<T> {
    Box::new(move |time| values[(time / PHASE) as usize % 4])
}

/// `first` until `time`, and `then` from there on.
fn from<T: Copy + 'static>(time: Seconds, first: T, then: T) -> Course<T> {
    Box::new(move |now| if now < time { first } else { then })
}

/// The link stands still for `length`, 8 s into each phase.
fn dropouts(length: Seconds) -> Course<bool> {
    Box::new(move |time| (8.0..8.0 + length).contains(&(time % PHASE)))
}

fn busy(side: usize) -> Scene {
    let mut scene = Scene::default();
    scene.load[side] = always(Load::Transfers(4));
    scene
}

fn stepping(side: usize) -> Scene {
    let mut scene = busy(side);
    scene.capacity[side] = phases([20.0, 6.0, 25.0, 10.0]);
    scene
}

/// From 5 s into each phase, the link must be `used` this much, and its queue be short.
#[track_caller]
fn assert_follows(outcome: &Outcome, side: usize, used: f64, queue: Seconds, what: &str) {
    for phase in 0..4 {
        let time = f64::from(phase) * PHASE + 5.0..f64::from(phase + 1) * PHASE - 0.1;
        let found = (outcome.usage(side, &time), outcome.queue_p90(side, &time));
        assert!(found.0 >= used && found.1 < queue, "{what}, side {side}, {time:?}: {found:?}");
    }
}

#[track_caller]
fn assert_on_target(scene: &Scene, side: usize, what: &str) -> Outcome {
    let outcome = scene.play();
    assert_follows(&outcome, side, FULL_USE, 0.015, what);
    outcome
}

#[test]
fn steps_and_drifts_are_followed_in_either_direction() {
    for side in [OUT, IN] {
        assert_on_target(&stepping(side), side, "steps");
        assert_on_target(
            &Scene { round_trip: always(0.005), ..stepping(side) },
            side,
            "short path",
        );
        assert_on_target(&Scene { jitter: 0.004, ..stepping(side) }, side, "jitter");
        let mut drifting = busy(side);
        drifting.capacity[side] = Box::new(|time| 16.0 + 7.0 * (time / 6.0).sin());
        assert_on_target(&drifting, side, "drift");
    }
}

#[test]
fn any_load_is_followed_going_out() {
    for load in [Load::Transfers(1), Load::Transfers(24), Load::Datagrams(40.0)] {
        for buffer_packets in [100, 1000] {
            let load = [always(load), always(Load::Idle)];
            assert_on_target(&Scene { load, buffer_packets, ..stepping(OUT) }, OUT, "load");
        }
    }
}

#[test]
fn slow_fast_and_distant_links_are_followed() {
    let scaled = |factor: f64| Scene {
        limits: [3.0, 12.0, 30.0].map(|rate| rate * factor),
        capacity: [phases([20.0, 6.0, 15.0, 10.0].map(|rate| rate * factor)), always(20.0)],
        ..busy(OUT)
    };
    assert_on_target(&scaled(8.0), OUT, "fast");
    // One packet takes 20 ms at its slowest.
    assert_follows(&scaled(0.1).play(), OUT, FULL_USE, 0.065, "slow");
    let distant = Scene { round_trip: always(0.6), ..busy(OUT) }.play();
    assert!(
        distant.usage(OUT, &(20.0..60.0)) > 0.85 && distant.queue_p90(OUT, &(20.0..60.0)) < 0.015
    );
}

#[test]
fn both_directions_are_followed_at_once_with_timestamps_or_without() {
    for conduct in [Conduct::Honest, Conduct::EchoOnly] {
        let mut scene = stepping(OUT);
        scene.load[IN] = always(Load::Transfers(4));
        scene.reflectors = (0..3).map(|_| always(conduct)).collect();
        let outcome = scene.play();
        // The other direction's acknowledgments take up to 7%.
        [OUT, IN].into_iter().for_each(|side| assert_follows(&outcome, side, 0.83, 0.015, "both"));
        let stamping = outcome.findings[OUT].reflectors.iter().filter(|it| it.timestamps).count();
        assert_eq!(stamping > 0, conduct == Conduct::Honest);
        if conduct == Conduct::Honest {
            assert!(
                outcome.rate(IN, &(14.0..20.0), 0.0) > 14.0,
                "the step is the other direction's"
            );
        }
    }
}

#[test]
fn echoes_alone_do_for_one_busy_direction() {
    for side in [OUT, IN] {
        let reflectors = vec![always(Conduct::EchoOnly)];
        let outcome = assert_on_target(&Scene { reflectors, ..stepping(side) }, side, "echoes");
        assert_eq!(outcome.rate(1 - side, &(0.0..60.0), 0.0), 12.0, "the idle one is left alone");
    }
}

#[test]
fn one_bad_reflector_changes_nothing() {
    for (conduct, health, timestamps) in [
        (Conduct::Dead, Health::Silent, false),
        (Conduct::Late(0.3), Health::Slow, true),
        (Conduct::Late(0.03), Health::Good, true),
        (Conduct::Jittery(0.1), Health::Erratic, true),
        (Conduct::StoppedClock, Health::Good, false),
        (Conduct::RandomClock, Health::Good, false),
        (Conduct::FastClock(0.05), Health::Good, false),
        (Conduct::Near, Health::Near, true),
    ] {
        // One other cannot outvote a reflector that sees no queue.
        for others in if conduct == Conduct::Near { 2..=2 } else { 1..=2 } {
            let turns_bad_at = if conduct == Conduct::Near { 0.0 } else { 7.0 };
            let mut reflectors = vec![from(turns_bad_at, Conduct::Honest, conduct)];
            reflectors.extend((0..others).map(|_| always(Conduct::Honest)));
            let what = format!("{conduct:?} beside {others}");
            let outcome = assert_on_target(&Scene { reflectors, ..stepping(OUT) }, OUT, &what);
            let found = &outcome.findings[OUT].reflectors;
            assert_eq!((found[0].health, found[0].timestamps), (health, timestamps), "{what}");
            assert_eq!(found[1].health, Health::Good, "{what}");
        }
    }
    let reflectors = [Conduct::Lossy, Conduct::Honest, Conduct::Honest].map(always).into();
    assert_on_target(&Scene { reflectors, ..stepping(OUT) }, OUT, "lossy");
}

#[test]
fn a_radios_silence_leaves_the_rate_as_it_was() {
    for (side, length) in [(OUT, 0.1), (OUT, 0.4), (OUT, 2.0), (IN, 0.1), (IN, 0.4), (IN, 2.0)] {
        let holding = |_| {
            let out = dropouts(length);
            Box::new(move |time| if out(time) { 0.0 } else { 20.0 }) as Course<f64>
        };
        for scene in [
            Scene { loses_all: dropouts(length), ..busy(side) },
            Scene { capacity: [OUT, IN].map(holding), ..busy(side) },
        ] {
            let low = scene.play().rate(side, &(5.0..60.0), 0.02);
            assert!(low > 16.0, "{low} with silences of {length} s on side {side}");
        }
    }
}

#[test]
fn a_new_route_costs_a_moment_at_most() {
    for side in [OUT, IN] {
        for conduct in [Conduct::Honest, Conduct::EchoOnly] {
            let routes = || Scene {
                round_trip: phases([0.04, 0.06, 0.03, 0.07]),
                reflectors: (0..3).map(|_| always(conduct)).collect(),
                ..busy(side)
            };
            let outcome = assert_on_target(&routes(), side, "routes");
            assert!(outcome.rate(side, &(5.0..60.0), 0.04) > 16.0);

            let mut call = routes();
            call.load[side] = always(Load::Datagrams(4.0));
            assert_eq!(call.play().rate(side, &(0.0..60.0), 0.0), 12.0, "a call is never cut");
        }
    }
}

#[test]
fn an_idle_link_is_hardly_probed_and_returns_to_the_stated_rate() {
    for capacity in [4.0, 25.0] {
        let outcome = Scene {
            length: 120.0,
            capacity: [always(capacity), always(20.0)],
            load: [from(15.0, Load::Transfers(4), Load::Idle), always(Load::Idle)],
            jitter: 0.005,
            ..Scene::default()
        }
        .play();
        assert!((outcome.rate(OUT, &(16.0..28.0), 0.0) / capacity - 1.0).abs() < 0.25);
        assert!((outcome.rate(OUT, &(110.0..120.0), 0.5) - 12.0).abs() < 0.2);
        assert!((20..40).contains(&outcome.probes.iter().filter(|&&time| time > 20.0).count()));
        assert_eq!(outcome.findings[OUT].activity, Activity::Idle);
    }
}

#[test]
fn with_no_answers_the_rate_is_the_stated_one() {
    let reflectors =
        || (0..3).map(|_| phases([Conduct::Honest, Conduct::Dead, Conduct::Honest, Conduct::Dead]));
    let outcome = Scene { reflectors: reflectors().collect(), ..busy(OUT) }.play();
    assert!(outcome.rate(OUT, &(15.0..20.0), 1.0) < 23.0, "it does not climb blindly");
    assert_eq!([0.0, 1.0].map(|part| outcome.rate(OUT, &(20.5..30.0), part)), [12.0; 2]);
    assert!(outcome.usage(OUT, &(38.0..45.0)) > FULL_USE);
    assert_eq!(outcome.findings[OUT].activity, Activity::Unanswered);
}

#[test]
fn the_rate_keeps_within_its_limits() {
    let outcome = Scene { capacity: [from(20.0, 100.0, 2.0), always(20.0)], ..busy(OUT) }.play();
    assert_eq!([0.0, 1.0].map(|part| outcome.rate(OUT, &(0.0..60.0), part)), [3.0, 30.0]);
    assert_eq!(outcome.rate(OUT, &(25.0..60.0), 0.9), 3.0);
}

#[test]
fn a_steady_link_gets_a_fixed_rate_and_a_moving_one_does_not() {
    for side in [OUT, IN] {
        assert_eq!(busy(side).play().findings[side].advice, None, "it is too early");
        let advice = |scene| Scene { length: 150.0, ..scene }.play().findings[side].advice.unwrap();
        let fixed = advice(busy(side)).fixed_rate().unwrap();
        assert!((17_500_000..19_500_000).contains(&fixed.0), "{fixed:?}");
        assert_eq!(advice(stepping(side)).fixed_rate(), None);
    }
}

#[test]
fn a_deep_fall_behind_a_deep_buffer_is_followed_although_answers_take_many_seconds() {
    for (capacity, buffer_packets) in [(0.5, 1700), (0.45, 1000), (1.0, 5000)] {
        let scene = Scene {
            length: 200.0,
            limits: [0.3, 2.0, 8.0],
            capacity: [from(10.0, 6.0, capacity), always(20.0)],
            load: [always(Load::Datagrams(6.0)), always(Load::Idle)],
            buffer_packets,
            ..Scene::default()
        };
        let (outcome, late) = (scene.play(), 150.0..200.0);
        let found = (
            outcome.rate(OUT, &(40.0..200.0), 1.0),
            outcome.usage(OUT, &late),
            outcome.queue_p90(OUT, &late),
        );
        assert!(
            found.0 < 1.5 * capacity && found.1 > 0.8 && found.2 < 0.2,
            "{capacity}: {found:?}"
        );
    }
}
