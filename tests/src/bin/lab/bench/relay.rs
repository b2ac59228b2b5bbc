//! The relay's speed in real time, beside HTB and the relay of the last release.

use crate::report::{self, ms};
use lab::frames::{self, DF, EF};
use lab::traffic::{Datagrams, Transfer};
use lab::wire::Wire;
use lab::{Host, Pair, millis, seconds};
use nix::sys::signal::{Signal, kill};
use std::time::{Duration, Instant};

const RATE: u64 = 1_000_000_000;
/// A full frame's bytes for each of its bytes of TCP payload.
const FRAMING: f64 = 1514.0 / 1448.0;
const CALL_RATE: u64 = 200_000_000;
const STOP: Duration = millis(50);
/// That of the default preset's voice class.
const CALL_BOUND: Duration = millis(5);
/// Processors' speeds drift, so the shapers take turns, and each figure is the median of its runs.
const RUNS: usize = 3;

#[derive(Clone, Copy)]
enum Shaper {
    Relay,
    Released,
    Htb,
}

fn shaped(shaper: Shaper, rate: u64) -> Pair {
    let pair = Pair::new();
    match shaper {
        Shaper::Relay => drop(pair.a.attach(&format!("v0 --rate {rate}"))),
        Shaper::Released => {
            lab::release::Release::first()
                .fsb(&pair.a, &format!("attach v0 --rate {rate} --backend relay"))
                .ok();
        }
        Shaper::Htb => {
            let limits = format!("ceil {rate} burst 256k cburst 256k quantum 1514");
            pair.a.batch(
                "tc",
                &format!(
                    "qdisc add dev v0 root handle 1: htb default 3; \
                     class add dev v0 parent 1: classid 1:1 htb rate {rate} {limits}; \
                     class add dev v0 parent 1:1 classid 1:2 htb rate {} {limits} prio 0; \
                     class add dev v0 parent 1:1 classid 1:3 htb rate {} {limits} prio 1; \
                     filter add dev v0 parent 1: protocol ip u32 match ip dsfield 0xb8 0xfc flowid 1:2",
                    rate / 4,
                    rate / 4 * 3
                ),
            );
        }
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
    std::thread::sleep(seconds(4));
    let (used_after, end, bytes_after) = sample();
    let time = (end - start).as_secs_f64();
    (
        8.0 * (bytes_after - bytes) as f64 * FRAMING / time / RATE as f64,
        (used_after - used).as_secs_f64() / time,
    )
}

fn idle_delay(pair: &Pair) -> Duration {
    let stream = Datagrams::light(DF).start(pair.forward());
    std::thread::sleep(seconds(2));
    stream.finish(millis(100)).delay(0.5).unwrap()
}

/// The 64-byte packets a second that get through while one thread sends all that it can.
fn small_packets(shaper: Shaper) -> f64 {
    let pair = shaped(shaper, 10 * RATE);
    let (wire, frame, start) =
        (Wire::sender(&pair.a, "v0"), frames::numbered(DF, 64, 0), Instant::now());
    wire.flood(&frame, seconds(2));
    let received = &pair.b.json("ip -json -stats link show v1")[0]["stats64"]["rx"]["packets"];
    received.as_f64().unwrap() / start.elapsed().as_secs_f64()
}

/// An EF call's delay at this `quantile`, beside four uploads. With `stops`, the relay stands still
/// for half of the time.
fn call(shaper: Shaper, stops: bool, quantile: f64) -> Duration {
    let pair = shaped(shaper, CALL_RATE);
    let _transfers = [(); 4].map(|()| Transfer::start(pair.forward()));
    let relays = if stops { pair.a.processes() } else { Vec::new() };
    std::thread::sleep(seconds(1));
    let stream = Datagrams::light(EF).start(pair.forward());
    for signal in [Signal::SIGSTOP, Signal::SIGCONT].repeat(40) {
        relays.iter().for_each(|&relay| kill(relay, signal).unwrap());
        std::thread::sleep(STOP);
    }
    stream.finish(millis(200)).delay(quantile).unwrap()
}

/// Times are in seconds.
#[derive(Clone, Copy)]
struct Figures {
    share: f64,
    cores: f64,
    idle_delay: f64,
    small_packets: f64,
    call: f64,
    stopped_call: f64,
}

impl Figures {
    fn measure(shaper: Shaper, bare_delay: Duration) -> Self {
        let (share, cores) = under_tcp(shaper);
        Self {
            share,
            cores,
            idle_delay: idle_delay(&shaped(shaper, RATE)).saturating_sub(bare_delay).as_secs_f64(),
            small_packets: small_packets(shaper),
            call: call(shaper, false, 0.99).as_secs_f64(),
            stopped_call: call(shaper, true, 1.0).as_secs_f64(),
        }
    }

    fn median(runs: [Self; RUNS]) -> Self {
        let median = |figure: fn(Self) -> f64| {
            let mut values = runs.map(figure);
            values.sort_by(f64::total_cmp);
            values[RUNS / 2]
        };
        Self {
            share: median(|it| it.share),
            cores: median(|it| it.cores),
            idle_delay: median(|it| it.idle_delay),
            small_packets: median(|it| it.small_packets),
            call: median(|it| it.call),
            stopped_call: median(|it| it.stopped_call),
        }
    }

    fn row(self, name: &str) -> Vec<String> {
        let time = |seconds| ms(Duration::from_secs_f64(seconds));
        let of_relay = |text| if self.cores == 0.0 { "-".into() } else { text };
        vec![
            name.into(),
            format!("{:.1}%", 100.0 * self.share),
            of_relay(format!("{:.2}", self.cores)),
            time(self.idle_delay),
            format!("{:.0}", self.small_packets),
            time(self.call),
            of_relay(time(self.stopped_call)),
        ]
    }
}

pub fn run() {
    let bare = idle_delay(&Pair::new());
    let shapers = [Shaper::Relay, Shaper::Released, Shaper::Htb];
    let runs = [(); RUNS].map(|()| shapers.map(|shaper| Figures::measure(shaper, bare)));
    let [relay, released, htb] = [0, 1, 2].map(|which| Figures::median(runs.map(|run| run[which])));
    let header = [
        "shaper",
        "TCP, of 1 Gbit/s",
        "the relay's cores",
        "added idle delay",
        "small packets a second",
        "a call's p99",
        "its longest, with stops",
    ];
    let rows = [relay.row("fsb's relay"), released.row("that of 0.1.0"), htb.row("HTB")];
    report::table("In real time on this machine", &header, rows);
    report::target(
        (relay.share - 1.0).abs() <= 0.03 && relay.cores <= 0.5,
        "1 Gbit/s of TCP within 3% on at most half a core",
    );
    let gain = relay.small_packets / released.small_packets;
    report::target(gain >= 2.0, &format!("{gain:.2} times 0.1.0's small packets, at least 2"));
    report::target(relay.idle_delay < 200e-6, "under 0.2 ms more on an idle link");
    report::target(
        relay.stopped_call <= CALL_BOUND.as_secs_f64(),
        "a call keeps its bound while the relay is stopped for 50 ms at a time",
    );
}
