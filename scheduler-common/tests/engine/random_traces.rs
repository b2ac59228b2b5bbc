//! On random traces the engine equals the plain model, and keeps its promises.

use crate::model::{Model, Rules, Tally};
use crate::rig::{Dice, FULL, Rig, cases};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use scheduler_common::counters::DropReason;
use scheduler_common::settings::{BufferRule, Discipline, Excess, FlowMode};
use scheduler_common::{
    Bytes, Class, CompactScheduler, MAX_THRESHOLD, Nanos, PacketInfo, Rate, Scheduler, Settings,
};

fn rules() -> impl Strategy<Value = Rules> {
    use {BufferRule::*, Discipline::*};
    let disciplines = select(vec![Fsb, Fsb, Fsb, FsbStrict, Fifo, Hol, Pj, Mbp, Jos, Jia1, Jia2]);
    let classes = vec((1..6_usize, 0..3_usize, any::<bool>()), 1..=8);
    (
        disciplines,
        select(vec![Nested, Nested, Shared, Partial, Separate]),
        classes,
        1..40_u64,
        0..=1_u64 << 32,
    )
        .prop_filter("fifo has no separate buffers", |(discipline, rule, ..)| {
            (*discipline, *rule) != (Fifo, Separate)
        })
        .prop_map(|(discipline, buffer_rule, classes, jump_after, jump_chance)| {
            let rising = |start, steps: Vec<usize>| {
                (1..=steps.len()).map(|n| start + steps[..n].iter().sum::<usize>()).collect()
            };
            Rules {
                discipline,
                buffer_rule,
                thresholds: rising(0, classes.iter().map(|class| class.0).collect()),
                prices: rising(1, classes.iter().map(|class| class.1).collect()),
                drops_on_overflow: classes.iter().map(|class| class.2).collect(),
                jump_after,
                jump_chance,
            }
        })
}

fn settings(rules: &Rules) -> Settings {
    let mut settings =
        Settings::new(&rules.thresholds.iter().map(|&k| k as u16).collect::<Vec<_>>(), 1);
    (settings.discipline, settings.buffer_rule) = (rules.discipline, rules.buffer_rule);
    (settings.jump_after, settings.jump_chance) = (Nanos(rules.jump_after), rules.jump_chance);
    for (class, (&price, &drops)) in
        settings.classes.0.iter_mut().zip(rules.prices.iter().zip(&rules.drops_on_overflow))
    {
        (class.price, class.overflow) =
            (price as u32, if drops { Excess::Drop } else { Excess::Demote });
    }
    settings
}

/// Steps that are an arrival's class or a departure, at a load from light to heavy.
fn trace() -> impl Strategy<Value = Vec<Option<usize>>> {
    (0.4..0.8)
        .prop_flat_map(|arrivals| vec(proptest::option::weighted(arrivals, 0..840_usize), 1..600))
}

proptest! {
    #![proptest_config(cases(1500))]

    #[test]
    fn the_engine_equals_the_model(rules in rules(), trace in trace()) {
        let (mut rig, mut model) = (Rig::new(&settings(&rules)), Model::new(rules.clone(), Dice::default()));
        let mut number = 0;
        for step in trace {
            rig.now += Nanos(1);
            if let Some(class) = step.map(|class| class % rules.thresholds.len()) {
                prop_assert_eq!(rig.arrive(class).is_some(), model.arrive(number, class, rig.now.0));
                number += 1;
            } else {
                prop_assert_eq!(rig.dequeue(), model.dequeue(rig.now.0));
            }
        }
        prop_assert_eq!(&rig.evicted, &model.evicted);
        for (class, expected) in model.tallies.iter().enumerate() {
            let it = rig.counters(class);
            let tally = Tally { sent: it.sent(), dropped: it.dropped(), overflows: it.overflows, push_outs: it.push_outs, promotions: it.promotions };
            prop_assert_eq!(&tally, expected);
        }
        prop_assert_eq!(rig.total(|class| class.backlog()), u64::from(rig.engine.backlog()));
    }

    /// With control packets, every flow mode and every size of packet in the mix.
    #[test]
    fn no_packet_is_late(rules in rules(), flows in select(vec![FlowMode::Off, FlowMode::Fair, FlowMode::Fair, FlowMode::Wfq, FlowMode::Las]), packets in vec((0..840_usize, 64..=1514_u32, 0..600_000_u64, 0..20_u64), 1..600)) {
        let mut settings = settings(&rules);
        settings.flows = flows;
        settings.classes.0.iter_mut().filter(|class| class.threshold % 2 == 0).for_each(|class| class.share = scheduler_common::Pace::of(Rate(5_000_000)));
        settings.shape(Rate(20_000_000));
        let mut rig = Rig::new(&settings);
        for (class, size, gap, flow) in packets {
            rig.run_until(rig.now + Nanos(gap));
            let size = if size % 2 == 0 { FULL } else { Bytes(size) };
            let info = PacketInfo::plain(Class::new(class % rules.thresholds.len()), size);
            rig.offer(&PacketInfo { control: flow == 0, flow_hash: flow.wrapping_mul(0x9e37_79b9_7f4a_7c15), host_hash: (flow as u32 % 3) << 20, ..info });
        }
        rig.drain();
        prop_assert_eq!(rig.total(|class| class.late), 0);
        prop_assert_eq!(rig.total(|class| class.backlog()), 0);
    }

    #[test]
    fn a_change_keeps_every_queued_packet_in_order(before in rules(), after in rules(), trace in trace()) {
        let [mut changed, mut unchanged] = [(); 2].map(|()| Rig::new(&settings(&before)));
        for rig in [&mut changed, &mut unchanged] {
            for step in &trace {
                match step {
                    Some(class) => rig.arrive(class % before.thresholds.len()),
                    None => rig.dequeue(),
                };
            }
        }
        changed.configure(&settings(&after));
        prop_assert_eq!(changed.drain(), unchanged.drain());
    }
}

#[test]
fn the_largest_queue_fills_and_a_reset_counts_all_of_it() {
    let mut rig = Rig::new(&Settings::new(&[MAX_THRESHOLD - 1, MAX_THRESHOLD], 1));
    let queued = (0..70_000).filter_map(|count| rig.arrive(count % 2)).count();
    assert_eq!((rig.engine.backlog(), queued - rig.evicted.len()), (65_500, 65_500));
    assert_eq!(rig.discard_all(), 65_500);
    assert_eq!((rig.drops(DropReason::Reset), rig.total(|class| class.backlog())), (65_500, 0));
}

#[test]
fn the_compact_engine_holds_its_largest_threshold_and_control_packets_beyond() {
    let most = CompactScheduler::MAX_THRESHOLD as u16;
    assert_eq!((most, <Scheduler>::MAX_THRESHOLD), (4060, MAX_THRESHOLD.into()));
    let (mut engine, now) = (bytemuck::zeroed_box::<CompactScheduler>(), Nanos::from_millis(1));
    let mut settings = Settings::new(&[most], 1);
    settings.derive();
    engine.clear();
    engine.configure(&settings, now, &mut Dice::default());
    let plain = PacketInfo::plain(Class::TOP, Bytes(60));
    for (info, backlog) in [(plain, 4060), (PacketInfo { control: true, ..plain }, 4064)] {
        (0..5000).for_each(|_| _ = engine.enqueue(&info, now));
        assert_eq!(engine.backlog(), backlog);
    }
}
