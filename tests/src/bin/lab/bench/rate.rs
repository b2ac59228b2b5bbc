//! How closely the shaper keeps its rate.

use super::peers::Shaper;
use crate::report;
use lab::frames::DF;
use lab::traffic::Datagrams;
use lab::{Pair, millis};
use std::time::Duration;

const MEGABITS: [u64; 6] = [1, 5, 20, 100, 200, 500];

/// The rate received, as a percentage above the one set, from a flow that sends a fifth too much.
fn error(shaper: Shaper, rate: u64) -> f64 {
    let pair = Pair::new();
    shaper.shape_egress(&pair.a, "v0", rate);
    let flow = Datagrams::heavy(DF, rate * 6 / 5);
    let stream = flow.start(pair.forward());
    std::thread::sleep(millis(1000));
    let packets = stream.finish(Duration::ZERO).packets;
    let steady = &packets[packets.len() / 10..packets.len() * 9 / 10];
    let time = steady[steady.len() - 1].arrived - steady[0].arrived;
    let received = ((steady.len() - 1) * flow.bytes * 8) as f64 / time.as_secs_f64();
    100.0 * (received / rate as f64 - 1.0)
}

pub fn run() {
    let errors = MEGABITS.map(|megabits| {
        [Shaper::Fsb, Shaper::Cake].map(|shaper| error(shaper, megabits * 1_000_000))
    });
    let row = |(megabits, [fsb, cake]): (&u64, [f64; 2])| {
        vec![format!("{megabits} Mbit/s"), format!("{fsb:+.3}%"), format!("{cake:+.3}%")]
    };
    report::table(
        "The rate received, against the rate set",
        &["rate", "fsb", "CAKE"],
        MEGABITS.iter().zip(errors).map(row),
    );
    report::target(
        errors.iter().all(|[fsb, _]| fsb.abs() <= 1.0),
        "within 1% from 1 to 500 Mbit/s",
    );
}
