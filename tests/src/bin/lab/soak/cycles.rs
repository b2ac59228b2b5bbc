//! Attaches and detaches under traffic, killing the commands at each of their steps in turn.

use lab::frames::DF;
use lab::steps::Fault;
use lab::traffic::Datagrams;
use lab::{Pair, backend, seconds, wait_for};
use rand::{rngs::SmallRng, seq::SliceRandom};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const DETACH: &str = "detach v0";

/// Runs cycles until `begun` reaches `cycles`, and returns how many commands it killed.
pub fn run(random: &mut SmallRng, begun: &AtomicU64, cycles: u64) -> u64 {
    if begun.load(Relaxed) >= cycles {
        return 0;
    }
    let pair = Pair::new();
    let (host, before) = (&pair.a, pair.a.picture());
    let _traffic = [pair.forward(), pair.backward()].map(|route| Datagrams::light(DF).start(route));
    let attaches = ["", "--ingress"]
        .map(|direction| format!("attach v0 --rate 10mbit {direction} --backend {}", backend()));
    let mut plan = Vec::new();
    for attach in &attaches {
        for command in [attach, DETACH] {
            plan.extend(
                host.steps(command).into_iter().map(|step| (attach.as_str(), command, step)),
            );
        }
    }
    plan.shuffle(random);

    let mut kills = 0;
    for cycle in
        std::iter::repeat_with(|| begun.fetch_add(1, Relaxed)).take_while(|&cycle| cycle < cycles)
    {
        if cycle % 100 == 99 {
            println!("{} cycles so far", cycle + 1);
        }
        // Once every step has had its turn, the cycles are plain ones.
        let Some(&(attach, victim, step)) = plan.get(cycle as usize) else {
            host.fsb(&attaches[cycle as usize % 2]).ok();
            host.fsb(DETACH).ok();
            continue;
        };
        for command in [attach, DETACH] {
            if command == victim {
                kills += u64::from(host.fsb_with(Fault::Kill, step, command).code.is_none());
                pair.assert_connected();
            }
            host.fsb(command).ok();
        }
        wait_for("no relay is left", seconds(20), || host.processes().is_empty());
        assert_eq!(host.picture(), before, "cycle {cycle}, after killing `{victim}` at {step:?}");
    }
    pair.assert_connected();
    assert_eq!((host.picture(), host.processes()), (before, Vec::new()));
    kills
}
