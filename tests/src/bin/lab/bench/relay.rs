//! The relay's speed in real time, beside HTB.

use crate::report::{self, ms};
use lab::frames::{self, DF};
use lab::traffic::{Datagrams, Transfer};
use lab::wire::Wire;
use lab::{Host, Pair, millis, seconds};
use std::time::{Duration, Instant};

const RATE: u64 = 1_000_000_000;
/// A full frame's bytes for each of its bytes of TCP payload.
const FRAMING: f64 = 1514.0 / 1448.0;

#[derive(Clone, Copy)]
enum Shaper {
    Relay,
    Htb,
}

fn shaped(shaper: Shaper, rate: u64) -> Pair {
    let pair = Pair::new();
    match shaper {
        Shaper::Relay => drop(pair.a.attach(&format!("v0 --rate {rate}"))),
        Shaper::Htb => pair.a.batch(
            "tc",
            &format!(
                "qdisc add dev v0 root handle 1: htb default 1; \
                 class add dev v0 parent 1: classid 1:1 htb rate {rate} burst 256k cburst 256k quantum 1514"
            ),
        ),
    }
    pair
}

/// The processor time of the host's processes, which are its relay or none.
fn processor_time(host: &Host) -> Duration {
    let of = |process| {
        let statistics = std::fs::read_to_string(format!("/proc/{process}/schedstat")).unwrap();
        Duration::from_nanos(statistics.split(' ').next().unwrap().parse().unwrap())
    };
    host.processes().into_iter().map(of).sum()
}

/// The share of the rate that four TCP flows get, and the cores that the relay takes.
fn under_tcp(shaper: Shaper) -> (f64, f64) {
    let pair = shaped(shaper, RATE);
    let transfers = [(); 4].map(|()| Transfer::start(pair.forward()));
    let sample = || {
        (
            processor_time(&pair.a),
            Instant::now(),
            transfers.iter().map(Transfer::received).sum::<u64>(),
        )
    };
    std::thread::sleep(seconds(2));
    let (used, start, bytes) = sample();
    std::thread::sleep(seconds(8));
    let (used_after, end, bytes_after) = sample();
    let time = (end - start).as_secs_f64();
    (
        8.0 * (bytes_after - bytes) as f64 * FRAMING / time / RATE as f64,
        (used_after - used).as_secs_f64() / time,
    )
}

fn idle_delay(pair: &Pair) -> Duration {
    let stream = Datagrams::light(DF).start(pair.forward());
    std::thread::sleep(seconds(4));
    stream.finish(millis(100)).delay(0.5).unwrap()
}

/// The 64-byte packets a second that get through while one thread sends all that it can.
fn small_packets(shaper: Shaper) -> f64 {
    let pair = shaped(shaper, 10 * RATE);
    let (wire, frame, start) =
        (Wire::sender(&pair.a, "v0"), frames::numbered(DF, 64, 0), Instant::now());
    while start.elapsed() < seconds(3) {
        wire.send(&frame);
    }
    let received = &pair.b.json("ip -json -stats link show v1")[0]["stats64"]["rx"]["packets"];
    received.as_f64().unwrap() / start.elapsed().as_secs_f64()
}

pub fn run() {
    let bare = idle_delay(&Pair::new());
    let measure = |shaper| {
        (
            under_tcp(shaper),
            idle_delay(&shaped(shaper, RATE)).saturating_sub(bare),
            small_packets(shaper),
        )
    };
    let [relay, htb] = [Shaper::Relay, Shaper::Htb].map(measure);
    let row = |name: &str, ((share, cores), delay, packets): ((f64, f64), Duration, f64)| {
        let cores = if cores == 0.0 { "-".into() } else { format!("{cores:.2}") };
        vec![
            name.into(),
            format!("{:.1}%", 100.0 * share),
            cores,
            ms(delay),
            format!("{packets:.0}"),
        ]
    };
    let header = [
        "shaper",
        "TCP, of 1 Gbit/s",
        "the relay's cores",
        "added idle delay",
        "small packets a second",
    ];
    report::table(
        "In real time on this machine",
        &header,
        [row("fsb's relay", relay), row("HTB", htb)],
    );
    let ((share, cores), delay, _) = relay;
    report::target(
        (share - 1.0).abs() <= 0.03 && cores <= 1.0,
        "1 Gbit/s of TCP within 3% on at most one core",
    );
    report::target(delay < Duration::from_micros(200), "under 0.2 ms more on an idle link");
}
