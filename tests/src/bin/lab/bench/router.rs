//! What a home router's shaper costs under TCP, with its timers and its splitting. It needs the
//! guest's exact clock, on which each instruction takes a nanosecond.

use super::peers::Shaper;
use crate::report;
use lab::traffic::mix::{Kind, Mix, Source};
use lab::{Home, frames, seconds};
use std::time::{Duration, Instant};

const RATE: u64 = 100_000_000;
const SEGMENT_BYTES: f64 = 1448.0;
const WARM_UP: Duration = seconds(1);
const LENGTH: Duration = seconds(4);
/// Each with its flags. The last is for comparison with HTB, which splits nothing.
const SHAPERS: [(Shaper, &str); 4] =
    [(Shaper::Fsb, ""), (Shaper::Cake, ""), (Shaper::HtbFqCodel, ""), (Shaper::Fsb, "--split off")];

/// The instructions of the whole machine, senders and receivers included, for each full packet.
fn measure((shaper, flags): (Shaper, &str), incoming: bool) -> f64 {
    let home = &Home::new(false);
    let router = &home.network.router;
    match (shaper, incoming) {
        (Shaper::HtbFqCodel, false) => shaper.shape_egress(router, "wan", RATE),
        (Shaper::HtbFqCodel, true) => shaper.shape_ingress(router, "wan", RATE),
        _ => shaper.shape_uplink(router, incoming, RATE, flags),
    }
    let kind = Kind::Transfers { count: 4, congestion_control: "cubic" };
    let ((bytes, time), busy) = lab::idle::without_halting(|| {
        let (mix, start) =
            (Mix { home, incoming, warm_up: WARM_UP, length: LENGTH }, Instant::now());
        (mix.run(&[Source { host: 0, dscp: frames::DF, kind }])[0].bytes, start.elapsed())
    });
    let packets = bytes as f64 / SEGMENT_BYTES * (WARM_UP + LENGTH).div_duration_f64(LENGTH);
    busy * time.as_nanos() as f64 / packets
}

pub fn run() {
    let costs = SHAPERS.map(|shaper| [false, true].map(|incoming| measure(shaper, incoming)));
    let row = |((shaper, flags), costs): ((Shaper, &str), [f64; 2])| {
        let name = format!("{} {flags}", shaper.name()).trim_end().into();
        [name].into_iter().chain(costs.map(|cost| format!("{cost:.0}"))).collect()
    };
    report::table(
        "The whole machine's instructions for each packet of four transfers through NAT, at 100 Mbit/s",
        &["shaper", "going out", "coming in"],
        SHAPERS.into_iter().zip(costs).map(row),
    );
    for ((peer, _), theirs) in SHAPERS.into_iter().zip(costs).filter(|(it, _)| it.0 != Shaper::Fsb)
    {
        let [out, inward] = [0, 1].map(|way| costs[0][way] / theirs[way]);
        let what = format!("{out:.2} and {inward:.2} of {}, under 1", peer.name());
        report::target(out.max(inward) < 1.0, &what);
    }
}
