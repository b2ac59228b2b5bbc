//! What `flows: fair` promises whatever the rate, the sizes and the phases.

use crate::rig::{FULL, Rig, cases};
use crate::traffic::*;
use proptest::collection::vec;
use proptest::prelude::*;
use scheduler_common::settings::FlowMode;
use scheduler_common::{Bytes, Class, Nanos, Settings};

/// A link with the thresholds that the default preset has at some rate, and their times scaled to 20 Mbit/s.
fn link() -> impl Strategy<Value = Settings> {
    let thresholds =
        prop::sample::select(vec![[4, 8, 16, 32], [7, 16, 48, 176], [40, 82, 247, 880]]);
    thresholds.prop_map(|thresholds| preset(FlowMode::Fair, &thresholds, 20_000_000))
}

fn size() -> impl Strategy<Value = Bytes> {
    prop_oneof![60..300_u32, 300..=FULL.0, Just(FULL.0)].prop_map(Bytes)
}

/// Packets of `size` on so many thousandths of the link.
fn source(class: usize, size: Bytes, per_mille: u64, phase: u64) -> Source {
    let gap = PACKET_TIME * u64::from(size.0) * 1000 / u64::from(FULL.0) / per_mille;
    Source { size, gap, start: phase % gap, ..light(class) }
}

/// More than fills the link by itself.
fn flood(class: usize) -> impl Strategy<Value = Source> {
    (size(), 1050..1500_u64, 1..40_u64, 1..5_u64, any::<u64>()).prop_map(
        move |(size, load, flows, hosts, phase)| Source {
            flows,
            hosts,
            ..source(class, size, load, phase)
        },
    )
}

/// Any of the classes below voice, of which the default one always floods.
fn others() -> impl Strategy<Value = Vec<Source>> {
    (flood(DEFAULT), prop::option::of(flood(VIDEO)), prop::option::of(flood(BULK))).prop_map(
        |(default, video, bulk)| [Some(default), video, bulk].into_iter().flatten().collect(),
    )
}

/// Up to fifty calls, on at most 23% of the link.
fn calls() -> impl Strategy<Value = Vec<Source>> {
    (60..250_u32, 30..230_u64, vec(any::<u64>(), 5..=50)).prop_map(|(size, load, phases)| {
        let count = phases.len() as u64;
        let gap = count * source(VOICE, Bytes(size), load, 0).gap;
        let call = |phase| Source {
            size: Bytes(size),
            gap,
            start: phase % gap,
            host: Some(0),
            ..light(VOICE)
        };
        phases.into_iter().map(call).collect()
    })
}

fn per_mille(source: &Source, fate: &Fate) -> u64 {
    fate.sent_in_time * u64::from(source.size.0) * PACKET_TIME * 1000 / u64::from(FULL.0) / LENGTH.0
}

proptest! {
    #![proptest_config(cases(40))]

    #[test]
    fn calls_within_their_share_lose_nothing_and_are_no_worse_for_their_mark(link in link(), calls in calls(), others in others()) {
        let longest = |class| {
            let calls = calls.iter().map(|&call| Source { class, ..call });
            let (rig, fates) = run(&link, &calls.chain(others.iter().copied()).collect::<Vec<_>>());
            let fates = &fates[..fates.len() - others.len()];
            let lossless = fates.iter().all(Fate::loses_nothing);
            (lossless.then(|| fates.iter().map(|it| it.longest).max().unwrap()), rig.counters(VOICE).overflows)
        };
        let ((marked, overflows), (unmarked, _)) = (longest(VOICE), longest(DEFAULT));
        prop_assert!(marked.is_some() && marked <= link.delay_bound(Class::TOP) && overflows == 0, "{marked:?}, {overflows}");
        // Either may happen to find the start of a full packet on the wire.
prop_assert!(unmarked.is_none_or(|it| marked <= Some(it + Nanos(PACKET_TIME))), "{marked:?} against {unmarked:?}");
    }

    #[test]
    fn each_class_gets_its_part_of_a_link_that_is_never_idle(link in link(), rival in prop::sample::select(vec![VOICE, VIDEO, BULK]).prop_flat_map(flood), default in flood(DEFAULT)) {
        let (_, fates) = run(&link, &[rival, default]);
        let [taken, left] = [per_mille(&rival, &fates[0]), per_mille(&default, &fates[1])];
        // Bulk has one turn for every three full packets above it, and a turn takes whole packets.
        let turn = u64::from(FULL.0 / rival.size.0 * rival.size.0);
        let part = [250, 500, 0, 1000 * turn / (turn + 3 * u64::from(FULL.0))][rival.class];
        prop_assert!(taken.abs_diff(part) <= 20 && taken + left >= 997, "{taken} and {left}: {rival:?}, {default:?}");
    }

    #[test]
    fn with_floods_in_all_classes_voice_keeps_its_share_and_none_starves(link in link(), floods in [VOICE, VIDEO, DEFAULT, BULK].map(flood)) {
        let (_, fates) = run(&link, &floods);
        let parts = [VOICE, VIDEO, DEFAULT, BULK].map(|class| per_mille(&floods[class], &fates[class]));
        prop_assert!(parts[VOICE] >= 240 && parts.iter().all(|&it| it >= 60), "{parts:?}");
    }

    #[test]
    fn a_packet_leaves_whenever_the_link_is_free_and_one_waits(link in link(), packets in vec((0..4_usize, size(), 0..20_u64, 0..400_000_u64), 1..1500)) {
        let mut rig = Rig::new(&link);
        for (class, size, flow, gap) in packets {
            rig.offer(&packet(class, size, flow));
            let until = rig.now + Nanos(gap);
            while rig.engine.backlog() != 0 && rig.engine.link_free_at() <= until {
                rig.now = rig.now.max(rig.engine.link_free_at());
                prop_assert!(rig.dequeue().is_some() || rig.engine.backlog() == 0);
            }
            rig.now = until;
        }
    }

    /// The largest stand for GSO packets that could not be split.
    #[test]
    fn a_flow_is_charged_what_it_sends(sizes in [size().boxed(), prop_oneof![size(), (2000..20_000_u32).prop_map(Bytes)].boxed()], one_host: bool) {
        let floods = sizes.map(|size| Source { host: one_host.then_some(0), ..source(DEFAULT, size, 600, 0) });
        let mut link = preset(FlowMode::Fair, &[40, 82, 247, 880], 20_000_000);
        link.round_trip = Nanos::from_millis(1000);
        let (_, fates) = run(&link, &floods);
        let parts = [0, 1].map(|flow| per_mille(&floods[flow], &fates[flow]));
        prop_assert!(parts.iter().all(|part| part.abs_diff(500) <= 15), "{parts:?} of {sizes:?}, {one_host}");
    }
}
