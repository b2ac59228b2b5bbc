//! The soak test: traffic under constant change, and attach and detach killed at every step.
//!
//! The seed fixes what is done, though not how the kernel interleaves it.

mod books;
mod churn;
mod cycles;
mod lateness;
mod source;

use lab::kernel::Baseline;
use lab::{Pair, wire::Wire};
use rand::{SeedableRng, rngs::SmallRng};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(clap::Args)]
pub struct Args {
    #[arg(long)]
    seed: u64,
    #[arg(long)]
    packets: u64,
    #[arg(long)]
    cycles: u64,
}

/// The kernel patches its own code when the first hook or timestamping socket comes and when the
/// last goes. Older QEMU can miss such a patch on a second processor, which crashes the guest, so
/// one of each stays for the whole run.
fn anchor() -> (Wire, Pair) {
    let pair = Pair::new();
    pair.a.attach("v0 --rate 1mbit");
    pair.a.attach("v0 --rate 1mbit --ingress");
    (Wire::capture(&pair.b, "v1"), pair)
}

pub fn run(args: &Args) {
    let _anchor = anchor();
    let (baseline, begun) = (Baseline::now(), AtomicU64::new(0));
    let random = |stream| SmallRng::seed_from_u64(args.seed.wrapping_mul(3).wrapping_add(stream));
    let (churned, kills) = std::thread::scope(|scope| {
        let cycler = scope.spawn(|| cycles::run(&mut random(1), &begun, args.cycles));
        let failed = || cycler.is_finished() && begun.load(Relaxed) < args.cycles;
        let churned = churn::run(&mut random(0), args.packets, failed);
        // The processor that the traffic used now helps with the cycles, following the same plan.
        let kills = cycles::run(&mut random(1), &begun, args.cycles);
        (churned, kills + cycler.join().unwrap())
    });
    baseline.assert_nothing_left();
    println!("{churned}");
    println!(
        "{} attach and detach cycles, with {kills} commands killed; nothing was leaked",
        args.cycles
    );
}
