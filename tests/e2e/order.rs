//! The order on the wire and the counters equal the engine's, for every discipline and buffer rule,
//! each switched in with `fsb set`. Both back ends are held to the same engine, and so to each other.

use lab::frames::{self, AF41, DF, EF};
use lab::wire::Wire;
use lab::{Pair, Status, millis, seconds};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use scheduler_common::settings::{BufferRule, Discipline};
use scheduler_common::{Bytes, Class, Departure, Nanos, PacketInfo, Rate, Scheduler, Settings};
use std::collections::HashMap;

const THRESHOLDS: [u16; 3] = [3, 6, 10];
const DSCPS: [u8; 3] = [EF, AF41, DF];
const BYTES: usize = 100;
/// One packet's time. It is long, so that a test's arrivals surely fall in the slot meant.
const SLOT: Nanos = Nanos::from_millis(80);
const RATE: Rate = Rate(10_000);

/// What the engine makes of a random trace. `mbp` is tried with a certain jump, since the kernel's
/// random numbers cannot be seeded.
struct Script {
    /// The classes of the arrivals that follow each departure.
    arrivals: Vec<Vec<usize>>,
    departures: Vec<u32>,
    /// Each class's arrived, sent, dropped, overflows, push-outs and promotions.
    counters: Vec<[u64; 6]>,
}

fn script(settings: &Settings, seed: u64, slots: usize) -> Script {
    let mut engine: Box<Scheduler> = bytemuck::zeroed_box();
    engine.clear();
    engine.configure(settings, Nanos::ZERO, &mut || 0);
    let (mut random, mut numbers) = (SmallRng::seed_from_u64(seed), HashMap::new());
    let (mut script, mut count) =
        (Script { arrivals: Vec::new(), departures: Vec::new(), counters: Vec::new() }, 0);
    let mut arrive = |engine: &mut Scheduler, numbers: &mut HashMap<_, _>, class, now| {
        let queued =
            engine.enqueue(&PacketInfo::plain(Class::new(class), Bytes(BYTES as u32)), now).queued;
        numbers.extend(queued.map(|slot| (slot, count)));
        count += 1;
    };
    // The first packet finds the link idle, and starts the first slot.
    arrive(&mut engine, &mut numbers, 0, SLOT);
    loop {
        let now = engine.link_free_at();
        let Departure::Send(slot) = engine.dequeue(now, &mut || 0) else { break };
        script.departures.push(numbers[&slot]);
        let burst = match script.arrivals.len() {
            0 => 6,
            slot if slot < slots => random.random_range(0..4),
            _ => 0,
        };
        let classes: Vec<_> = (0..burst).map(|_| random.random_range(0..DSCPS.len())).collect();
        classes.iter().for_each(|&class| arrive(&mut engine, &mut numbers, class, now + Nanos(1)));
        script.arrivals.push(classes);
    }
    let classes = engine.counters.accounts[..DSCPS.len()].iter();
    script.counters = classes
        .map(|it| [it.arrived, it.sent(), it.dropped(), it.overflows, it.push_outs, it.promotions])
        .collect();
    script
}

fn counters(status: &Status) -> Vec<[u64; 6]> {
    status.each(|it| {
        [
            it.arrived_packets,
            it.sent_packets,
            it.dropped_packets,
            it.overflows,
            it.push_outs,
            it.promotions,
        ]
    })
}

/// Gives `pair` the settings that `policy` and `adjust` each describe, and plays a trace through.
fn play(pair: &Pair, policy: &str, seed: u64, slots: usize, adjust: impl Fn(&mut Settings)) {
    let mut settings = Settings::new(&THRESHOLDS, 1);
    // Both lie mid-slot, well clear of any departure.
    (settings.jump_after, settings.jump_chance) = (Nanos(SLOT.0 * 11 / 4), 1 << 32);
    adjust(&mut settings);
    settings.shape(RATE);
    let script = script(&settings, seed, slots);
    let expire = if settings.expire[2] == Nanos::ZERO {
        String::new()
    } else {
        format!("expire: {}ns", settings.expire[2].0)
    };
    let classes =
        format!("[{{ name: a, dscp: EF }}, {{ name: b, dscp: AF41 }}, {{ name: c, {expire} }}]");
    let common =
        format!("rate: {}, jump-after: {}ns, jump-probability: 1", RATE.0, settings.jump_after.0);
    pair.a.configure(
        "set",
        "v0",
        &format!("{common}, thresholds: {THRESHOLDS:?}, classes: {classes}, {policy}"),
    );

    let before = counters(&pair.a.status());
    let (sender, capture) = (Wire::sender(&pair.a, "v0"), Wire::capture(&pair.b, "v1"));
    let mut numbers = 0..;
    let mut send =
        |class: usize| sender.send(&frames::numbered(DSCPS[class], BYTES, numbers.next().unwrap()));
    send(0);
    let departures = script.arrivals.iter().map(|classes| {
        let frame = capture.receive(seconds(2)).expect("the next departure");
        classes.iter().copied().for_each(&mut send);
        frames::number_of(&frame)
    });
    assert_eq!(departures.collect::<Vec<_>>(), script.departures, "{policy}");
    assert_eq!(capture.receive(millis(120)), None, "{policy}");
    let after = counters(&pair.a.status());
    let change: Vec<[u64; 6]> = after
        .iter()
        .zip(before)
        .map(|(after, before)| std::array::from_fn(|at| after[at] - before[at]))
        .collect();
    assert_eq!(change, script.counters, "{policy}");
}

/// Credits outlast a change, so each test plays only one trace that earns them.
fn attached() -> Pair {
    let pair = Pair::new();
    pair.a.attach("v0 --rate 1mbit");
    pair
}

#[test]
fn fsb() {
    play(&attached(), "", 1, 60, |_| {});
}

#[test]
fn fsb_strict() {
    play(&attached(), "discipline: fsb-strict", 2, 30, |settings| {
        settings.discipline = Discipline::FsbStrict
    });
}

#[test]
fn the_other_disciplines() {
    use Discipline::*;
    let pair = attached();
    for (name, discipline) in [
        ("fifo", Fifo),
        ("hol", Hol),
        ("pj", Pj),
        ("mbp", Mbp),
        ("jos", Jos),
        ("jia1", Jia1),
        ("jia2", Jia2),
    ] {
        play(&pair, &format!("discipline: {name}"), 3, 14, |settings| {
            settings.discipline = discipline
        });
    }
}

#[test]
fn the_buffer_rules_and_expiry() {
    use BufferRule::*;
    let pair = attached();
    for (name, rule) in [("shared", Shared), ("partial", Partial), ("separate", Separate)] {
        let adjust = |settings: &mut Settings| {
            (settings.discipline, settings.buffer_rule) = (Discipline::Hol, rule)
        };
        play(&pair, &format!("discipline: hol, buffers: {name}"), 4, 14, adjust);
    }
    play(&pair, "", 5, 14, |settings| settings.expire[2] = Nanos(SLOT.0 * 15 / 4));
    assert!(pair.a.status().class("c").drops["expired"] > 0);
}
