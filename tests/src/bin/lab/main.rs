//! The demo, the benchmarks and the soak test. `cargo xtask` runs each where it belongs.

mod bench;
mod demo;
mod report;
mod soak;

use clap::Parser;

#[derive(Parser)]
enum Command {
    Demo,
    Rate,
    Cost,
    Memory,
    RouterCost,
    Latency(bench::latency::Args),
    Scenes(bench::scenes::Args),
    Random(bench::scenes::random::Args),
    Rrul(bench::rrul::Args),
    AckFilter,
    Autorate(bench::autorate::Args),
    Cni,
    Relay,
    Engine,
    Soak(soak::Args),
    Daemon,
}

fn main() {
    match Command::parse() {
        Command::Demo => demo::run(),
        Command::Rate => bench::rate::run(),
        Command::Cost => bench::cost::run(),
        Command::Memory => bench::memory::run(),
        Command::RouterCost => bench::router::run(),
        Command::Latency(args) => bench::latency::run(&args),
        Command::Scenes(args) => bench::scenes::run(&args),
        Command::Random(args) => bench::scenes::random::run(&args),
        Command::Rrul(args) => bench::rrul::run(&args),
        Command::AckFilter => bench::acks::run(),
        Command::Autorate(args) => bench::autorate::run(&args),
        Command::Cni => bench::cni::run(),
        Command::Relay => bench::relay::run(),
        Command::Daemon => bench::daemon::run(),
        Command::Engine => bench::engine::run(),
        Command::Soak(args) => soak::run(&args),
    }
}
