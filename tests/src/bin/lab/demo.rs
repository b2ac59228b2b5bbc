//! One overloaded link under four schedulers.

use crate::report;
use lab::frames::{AF41, CS1, DF, EF};
use lab::traffic::Datagrams;
use lab::{Pair, backend, millis};
use std::time::Duration;

const RATE: u64 = 20_000_000;
const LENGTH: Duration = millis(1500);

const SCHEDULERS: [(&str, &str); 4] = [
    ("FIFO", "--discipline fifo --flows off"),
    ("strict priority", "--discipline hol --flows off"),
    ("fsb, classes only", "--flows off"),
    ("fsb, default", ""),
];

pub fn run() {
    println!("Two network namespaces, joined at 20 Mbit/s through fsb's {} back end.", backend());
    println!("The voice class is flooded at 30 Mbit/s. Each other class carries one light flow.");
    let flows = [
        Datagrams::heavy(EF, RATE * 3 / 2),
        Datagrams::light(AF41),
        Datagrams::light(DF),
        Datagrams::light(CS1),
    ];
    let mut rows =
        ["voice (the flood)", "video", "besteffort", "bulk"].map(|name| vec![name.to_owned()]);
    let mut status = String::new();
    for (name, flags) in SCHEDULERS {
        println!("Measuring {name}...");
        let pair = Pair::new();
        pair.a.attach(&format!("v0 --rate {RATE} {flags}"));
        let streams = flows.map(|flow| flow.start(pair.forward()));
        std::thread::sleep(LENGTH);
        streams.iter().for_each(|stream| stream.stop_sending());
        std::thread::sleep(millis(200));
        for (row, stream) in rows.iter_mut().zip(streams) {
            row.push(report::delay_and_loss(&stream.finish(Duration::ZERO)));
        }
        status = pair.a.fsb("status").ok();
        pair.a.fsb("detach v0").ok();
    }
    let header: Vec<_> = ["class"].into_iter().chain(SCHEDULERS.map(|(name, _)| name)).collect();
    report::table("One-way delay (99th percentile) and loss", &header, rows);
    println!("`fsb status` after the last run, in which the flood overflowed voice:\n\n{status}");
}
