//! Rounds of mixed traffic in both directions under a daemon, while the settings and the link keep changing.

use super::books::Books;
use super::lateness;
use super::source::{Source, incoming_frames, outgoing_frames};
use lab::daemon::Daemon;
use lab::{Host, Outcome, Pair, binary, millis, seconds};
use nix::sys::signal::Signal;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const SHORT_ROUND: Duration = seconds(3);
const LONG_ROUND: Duration = seconds(12);
/// For each of the two processes that change settings.
const CHANGE_EVERY: Duration = millis(100);
const ROUNDS_BETWEEN_CHECKS_OF_LATE: usize = 20;
/// A scrape would count among the packets that reach IP. At this rate a qdisc has its full size, so no
/// change replaces it and restarts `tc`'s counts.
const FILE: &str = "metrics: off
interfaces:
  v0:
    egress: { rate: 1gbit, rules: [{ class: besteffort, src-port: 3 }] }
    ingress: { rate: 1gbit }";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    KillDaemon,
    Flap,
    ChangeMtu,
    Rename,
    Remake,
}

const TROUBLES: [Trouble; 5] =
    [Trouble::KillDaemon, Trouble::Flap, Trouble::ChangeMtu, Trouble::Rename, Trouble::Remake];

fn random_change(random: &mut SmallRng) -> String {
    let (kind, m) = (random.random_range(0..4), random.random_range(1..5));
    let mut one = |choices: &[&'static str]| *choices.choose(random).unwrap();
    match kind {
        0 => format!("--rate {} --m {m}", one(&["2mbit", "20mbit", "200mbit", "10gbit"])),
        1 => format!(
            "--preset {} --flows {} --hosts {} --ecn {}",
            one(&["besteffort", "diffserv3", "diffserv4", "diffserv8", "ler"]),
            one(&["fair", "fair", "wfq", "las", "off"]),
            one(&["source", "destination", "off"]),
            one(&["on", "on", "off"])
        ),
        2 => format!("--preset diffserv4 --thresholds {}", one(&["1,2,3,4", "5,50,500,1000"])),
        _ => match one(&[
            "fsb",
            "fsb",
            "fsb-strict",
            "fifo",
            "hol",
            "pj",
            "mbp",
            "jos",
            "jia1",
            "jia2",
        ]) {
            "fifo" => "--discipline fifo --buffers nested".into(),
            other => format!(
                "--discipline {other} --buffers {}",
                one(&["nested", "shared", "partial", "separate"])
            ),
        },
    }
}

/// Returns how many changes it made. They may fail only while the link is `unsteady`.
fn keep_changing(host: &Host, mut random: SmallRng, busy: &AtomicBool, unsteady: bool) -> u32 {
    let (start, mut made) = (Instant::now(), 0);
    host.enter(|| {
        for turn in (1..).take_while(|_| busy.load(Relaxed)) {
            let direction = random.random::<bool>().then_some("--ingress");
            let outcome = Outcome::of(
                Command::new(binary())
                    .args(["set", "v0"])
                    .args(direction)
                    .args(random_change(&mut random).split(' ')),
            );
            assert!(outcome.code == Some(0) || unsteady && outcome.code == Some(1), "{outcome:#?}");
            made += u32::from(outcome.code == Some(0));
            std::thread::sleep((CHANGE_EVERY * turn).saturating_sub(start.elapsed()));
        }
    });
    made
}

/// Runs rounds until `packets` have been through the engines, and says what was done.
pub fn run(random: &mut SmallRng, packets: u64, failed_elsewhere: impl Fn() -> bool) -> String {
    let pair = Pair::new();
    let host = &pair.a;
    let mut daemon = Daemon::start(host, FILE);
    let frames = [outgoing_frames(random), incoming_frames(random)];
    let (mut books, mut accounted, mut changes, mut time, mut rounds) =
        (Books::close(&pair), [0; 2], 0, Duration::ZERO, 0);

    while accounted.iter().sum::<u64>() < packets || rounds < TROUBLES.len() {
        let trouble =
            TROUBLES.get(rounds).copied().unwrap_or_else(|| *TROUBLES.choose(random).unwrap());
        // These end the attachment, and its counters with it.
        let unsteady = matches!(trouble, Trouble::Rename | Trouble::Remake);
        let length = if rounds < TROUBLES.len() || unsteady { SHORT_ROUND } else { LONG_ROUND };
        let sources = [Source::new(host, "v0"), Source::new(&pair.b, "v1")];
        let (busy, start) = (AtomicBool::new(true), Instant::now());
        let offered;
        (offered, daemon) = std::thread::scope(|scope| {
            let changers = [(); 2].map(|()| {
                let (random, busy) = (SmallRng::from_rng(random), &busy);
                scope.spawn(move || keep_changing(host, random, busy, unsteady))
            });
            let senders = [0, 1].map(|way| {
                let (source, frames, busy) = (&sources[way], &frames[way], &busy);
                scope.spawn(move || source.keep_sending(frames, busy))
            });
            let mut daemon = daemon;
            std::thread::sleep(length.mul_f64(random.random_range(0.1..0.9)));
            match trouble {
                Trouble::KillDaemon => {
                    assert_eq!(daemon.stop(Signal::SIGKILL), None, "the daemon ended by itself");
                    daemon = Daemon::start(host, FILE);
                }
                Trouble::Flap => host.batch("ip", "link set v0 down; link set v0 up"),
                Trouble::ChangeMtu => drop(
                    host.run(&format!("ip link set v0 mtu {}", random.random_range(1500..9000))),
                ),
                Trouble::Rename => {
                    host.run("ip link set v0 down name renamed");
                    std::thread::sleep(millis(random.random_range(0..300)));
                    host.run("ip link set renamed name v0 up");
                }
                Trouble::Remake => {
                    host.run("ip link delete v0");
                    pair.connect("");
                }
            }
            std::thread::sleep(length.saturating_sub(start.elapsed()));
            busy.store(false, Relaxed);
            changes += changers.map(|changer| changer.join().unwrap()).iter().sum::<u32>();
            (senders.map(|sender| sender.join().unwrap()), daemon)
        });
        time += start.elapsed();

        let before = std::mem::replace(&mut books, Books::close(&pair));
        for way in (0..2).filter(|_| !unsteady) {
            accounted[way] +=
                books[way].balance(&before[way], offered[way], trouble == Trouble::Flap);
        }
        rounds += 1;
        assert!(!failed_elsewhere(), "stopping, since the cycles have failed");
        if rounds % ROUNDS_BETWEEN_CHECKS_OF_LATE == 0 {
            println!("{}", lateness::check(&pair));
            books = Books::close(&pair);
        }
        if rounds % 10 == 0 {
            println!("{} packets so far", accounted.iter().sum::<u64>());
        }
    }
    let lateness = lateness::check(&pair);
    assert_eq!(daemon.stop(Signal::SIGTERM), Some(0));
    host.fsb("detach v0").ok();
    assert_eq!((host.devices(), host.processes()), (vec!["v0".into()], Vec::new()));
    let ([outgoing, incoming], time) = (accounted, time.as_secs_f64());
    format!(
        "{outgoing} outgoing and {incoming} incoming packets accounted for in {rounds} rounds and \
         {time:.0} s, under {changes} changes ({:.1} a second)\n\
         {lateness}",
        f64::from(changes) / time
    )
}
