//! What the ACK filter gains on a lopsided link that is busy in both directions, beside CAKE's.

use super::peers::Shaper;
use crate::report;
use lab::traffic::mix::{Kind, Mix, Source};
use lab::{Home, Router, frames, millis, seconds};
use std::time::Duration;

const DOWN: u64 = 200_000_000;
const UP: u64 = 5_000_000;
const LENGTH: Duration = seconds(4);
/// Each mode in fsb's words and in CAKE's.
const MODES: [[&str; 2]; 3] =
    [["off", "no-ack-filter"], ["on", "ack-filter"], ["aggressive", "ack-filter-aggressive"]];

/// The goodput up and down, in Mbit/s.
fn measure(shaper: Shaper, flags: &str) -> [f64; 2] {
    let home = &Home::new(false);
    let Router { router, server, .. } = &home.network;
    Home::delay(server, millis(20));
    shaper.shape_uplink(router, false, UP, flags);
    shaper.shape_uplink(router, true, DOWN, "");
    let kind = Kind::Transfers { count: 4, congestion_control: "cubic" };
    let transfers = |incoming| {
        let mix = Mix { home, incoming, warm_up: seconds(2), length: LENGTH };
        let bytes = mix.run(&[Source { host: 0, dscp: frames::DF, kind }])[0].bytes;
        bytes as f64 * 8.0 / LENGTH.as_secs_f64() / 1e6
    };
    let both = || {
        std::thread::scope(|scope| {
            [false, true].map(|it| scope.spawn(move || transfers(it))).map(|it| it.join().unwrap())
        })
    };
    lab::idle::without_halting(both).0
}

pub fn run() {
    let results = MODES.map(|[ours, cakes]| {
        [measure(Shaper::Fsb, &format!("--ack-filter {ours}")), measure(Shaper::Cake, cakes)]
    });
    let row = |([mode, _], results): (&[&str; 2], &[[f64; 2]; 2])| {
        let figures = results.as_flattened().iter().map(|rate| format!("{rate:.2}"));
        std::iter::once(mode.to_string()).chain(figures).collect()
    };
    report::table(
        "Goodput in Mbit/s of four transfers each way, at 200 down and 5 up",
        &["ack-filter", "fsb up", "fsb down", "CAKE up", "CAKE down"],
        MODES.iter().zip(&results).map(row),
    );
    for mode in 1..MODES.len() {
        // A gain is in shares of the two links together, so that neither direction hides the other.
        let used = |[up, down]: [f64; 2]| 1e8 * (up / UP as f64 + down / DOWN as f64);
        let [ours, cakes] = [0, 1].map(|it| used(results[mode][it]) - used(results[0][it]));
        let what = format!("`{}` gains {ours:.1} points, and CAKE's {cakes:.1}", MODES[mode][0]);
        report::target(ours >= 0.95 * cakes, &format!("{what}; the target is 95% of that"));
        let [ours, cakes] = results[mode].map(used);
        report::target(
            ours >= cakes,
            &format!("it ends at {ours:.1} points, and CAKE at {cakes:.1}"),
        );
    }
}
