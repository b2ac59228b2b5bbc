//! Rounds of mixed traffic under a daemon, while the settings and the link keep changing.

use super::source::{Source, mixed_frames};
use lab::{Host, Outcome, Pair, backend, binary, config_file, is_relay, millis, seconds, wait_for};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const SHORT_ROUND: Duration = seconds(3);
const LONG_ROUND: Duration = seconds(12);
/// For each of the two processes that change settings.
const CHANGE_EVERY: Duration = millis(100);
/// Long enough for an emulated processor that is short of time.
const PATIENCE: Duration = seconds(60);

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

struct Daemon(Child);

impl Daemon {
    fn start(host: &Host, file: &Path) -> Self {
        Self(
            host.command(binary())
                .args(["daemon", "--config"])
                .arg(file)
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        assert!(
            std::thread::panicking() || self.0.try_wait().unwrap().is_none(),
            "the daemon ended by itself"
        );
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

fn random_change(random: &mut SmallRng) -> String {
    let (kind, m) = (random.random_range(0..4), random.random_range(1..5));
    let mut one = |choices: &[&'static str]| *choices.choose(random).unwrap();
    match kind {
        0 => format!("--rate {} --m {m}", one(&["2mbit", "20mbit", "200mbit", "10gbit"])),
        1 => format!(
            "--preset {} --flows {}",
            one(&["besteffort", "diffserv3", "diffserv4", "diffserv8", "ler"]),
            one(&["fair", "off"])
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
            let outcome = Outcome::of(
                Command::new(binary())
                    .args(["set", "v0"])
                    .args(random_change(&mut random).split(' ')),
            );
            assert!(outcome.code == Some(0) || unsteady && outcome.code == Some(1), "{outcome:#?}");
            made += u32::from(outcome.code == Some(0));
            std::thread::sleep((CHANGE_EVERY * turn).saturating_sub(start.elapsed()));
        }
    });
    made
}

/// Running totals at each point of a packet's way.
#[derive(Debug)]
struct Books {
    arrived: u64,
    sent: u64,
    /// Went round the engine.
    bypassed: u64,
    /// Never reached it.
    lost: u64,
    /// Reached the far end, or were dropped by the link itself.
    carried: u64,
}

/// Waits for the queue to empty, and checks that every packet in it was sent or counted as dropped.
fn close_books(pair: &Pair) -> Books {
    let attached = || pair.a.statuses().first().is_some_and(|status| status.attached);
    wait_for("the daemon has attached", PATIENCE, attached);
    let mut status = pair.a.status();
    wait_for("the queue has drained", PATIENCE, || {
        let before = std::mem::replace(&mut status, pair.a.status());
        before == status && status.total(|class| class.backlog_packets) == 0
    });
    for class in status.classes.iter().chain(&status.removed_classes) {
        assert_eq!(class.arrived_packets, class.sent_packets + class.dropped_packets, "{class:#?}");
    }
    let sent = status.total(|class| class.sent_packets);
    if !is_relay() {
        let tc = &pair.a.json("tc -json -stats qdisc show dev v0 root")[0];
        let totals = ["packets", "drops", "qlen", "backlog"].map(|key| tc[key].as_u64().unwrap());
        assert_eq!(totals, [sent, status.total(|class| class.dropped_packets), 0, 0]);
    }
    assert_eq!(pair.a.held_bytes(), 0, "the kernel still holds packets");
    let link = &pair.a.json("ip -json -stats link show v0")[0]["stats64"]["tx"];
    let carried = link["packets"].as_u64().unwrap() + link["dropped"].as_u64().unwrap();
    Books {
        arrived: status.total(|class| class.arrived_packets),
        sent,
        bypassed: status.bypassed_packets,
        lost: status.lost_packets,
        carried,
    }
}

/// Runs rounds until `packets` have been accounted for, and says what was done.
pub fn run(random: &mut SmallRng, packets: u64, failed_elsewhere: impl Fn() -> bool) -> String {
    let pair = Pair::new();
    let host = &pair.a;
    let policy = format!(
        "rate: 200mbit, backend: {}, rules: [{{ class: besteffort, src-port: 3 }}]",
        backend()
    );
    let file = config_file(&format!(
        "{{ metrics: off, interfaces: {{ v0: {{ egress: {{ {policy} }} }} }} }}"
    ));
    let mut daemon = Some(Daemon::start(host, file.path()));
    let frames = mixed_frames(random);
    let (mut books, mut accounted, mut changes, mut time, mut rounds) =
        (close_books(&pair), 0, 0, Duration::ZERO, 0);

    while accounted < packets || rounds < TROUBLES.len() {
        let trouble =
            TROUBLES.get(rounds).copied().unwrap_or_else(|| *TROUBLES.choose(random).unwrap());
        // These end the attachment, and its counters with it.
        let unsteady = matches!(trouble, Trouble::Rename | Trouble::Remake);
        let length = if rounds < TROUBLES.len() || unsteady { SHORT_ROUND } else { LONG_ROUND };
        let (busy, source, start) = (AtomicBool::new(true), Source::new(host), Instant::now());
        let offered = std::thread::scope(|scope| {
            let changers = [(); 2].map(|()| {
                let (random, busy) = (SmallRng::from_rng(random), &busy);
                scope.spawn(move || keep_changing(host, random, busy, unsteady))
            });
            let sender = scope.spawn(|| source.keep_sending(&frames, &busy));
            std::thread::sleep(length.mul_f64(random.random_range(0.1..0.9)));
            match trouble {
                Trouble::KillDaemon => {
                    daemon = daemon.take().map(drop).map(|()| Daemon::start(host, file.path()))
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
            sender.join().unwrap()
        });
        time += start.elapsed();

        let before = std::mem::replace(&mut books, close_books(&pair));
        if !unsteady {
            let grown = |total: fn(&Books) -> u64| total(&books) - total(&before);
            let reached = grown(|it| it.arrived + it.bypassed + it.lost);
            let (left, carried) = (grown(|it| it.sent + it.bypassed), grown(|it| it.carried));
            // Around a flap the kernel itself discards packets, and only some kernels count them.
            let balanced = if trouble == Trouble::Flap {
                reached <= offered && carried <= left + (offered - reached)
            } else {
                (reached, carried) == (offered, left)
            };
            assert!(
                balanced,
                "round {rounds}, {trouble:?}: {offered} offered, from {before:?} to {books:?}"
            );
            accounted += reached;
        }
        rounds += 1;
        assert!(!failed_elsewhere(), "stopping, since the cycles have failed");
        if rounds % 10 == 0 {
            println!("{accounted} packets so far");
        }
    }
    drop(daemon);
    host.fsb("detach v0").ok();
    assert_eq!((host.devices(), host.processes()), (vec!["v0".into()], Vec::new()));
    let pace = f64::from(changes) / time.as_secs_f64();
    format!(
        "{accounted} packets accounted for in {rounds} rounds, under {changes} changes ({pace:.1} a second)"
    )
}
