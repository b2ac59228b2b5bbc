//! Compares a random scene's figures under fsb with those under CAKE.

use crate::random::{Part, Role, Scene};
use crate::{Measured, quantile};
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

/// When a figure is clearly worse than CAKE's.
#[derive(Clone, Copy, PartialEq)]
enum Worse {
    /// Under 93% of it.
    Goodput,
    /// Above 1.25 of it, plus a packet's time.
    Time,
    /// Two points above it.
    Broken,
    /// Above it.
    Loss,
    /// Above zero.
    AnyLoss,
}

struct Figure {
    name: &'static str,
    value: f64,
    worse: Worse,
}

impl Figure {
    fn is_worse_than(&self, cake: f64, scene: &Scene) -> bool {
        match self.worse {
            Worse::Goodput => self.value < 0.93 * cake,
            Worse::Time => self.value > 1.25 * cake + scene.link.packet_time().as_secs_f64() * 1e3,
            Worse::Broken => self.value > cake + 2.0,
            Worse::Loss => self.value > cake,
            Worse::AnyLoss => self.value > 0.0,
        }
    }
}

fn of_part(part: &Part, measured: &Measured) -> Vec<Figure> {
    // A broken frame never arrives. Leaving it out would reward a shaper for breaking the slow ones.
    let never = std::iter::repeat_n(Duration::MAX, measured.broken as usize);
    let times: Vec<_> =
        measured.times.iter().copied().chain(never.filter(|_| part.role == Role::Video)).collect();
    let time = |name, fraction| {
        let time = quantile(&times, fraction).filter(|&time| time != Duration::MAX);
        let value = time.map_or(f64::INFINITY, |time| time.as_secs_f64() * 1e3);
        Figure { name, value, worse: Worse::Time }
    };
    let broken = |name, worse| {
        let bursts = measured.broken + measured.times.len() as u64;
        Figure { name, value: 100.0 * measured.broken as f64 / bursts as f64, worse }
    };
    match part.role {
        Role::Transfers if part.is_marked() => vec![time("CS1 round trip p50", 0.5)],
        Role::Transfers => vec![time("round trip p50", 0.5)],
        Role::Calls if part.is_marked() => {
            vec![time("EF calls p99", 0.99), broken("EF calls lost %", Worse::AnyLoss)]
        }
        Role::Calls => vec![time("calls p99", 0.99), broken("calls lost %", Worse::Loss)],
        Role::Video => {
            let broken = broken("frames broken %", Worse::Broken);
            vec![time("frames p50", 0.5), time("frames p95", 0.95), broken]
        }
        Role::Pages => vec![time("pages p50", 0.5)],
    }
}

/// `measured` has one entry for each of the scene's sources.
fn figures(scene: &Scene, measured: Vec<Measured>) -> Vec<Figure> {
    let bytes: u64 = measured.iter().map(|it| it.bytes).sum();
    let value = bytes as f64 * 8e-6 / scene.link.length().as_secs_f64();
    let mut figures = vec![Figure { name: "Mbit/s", value, worse: Worse::Goodput }];
    let mut measured = measured.into_iter();
    for part in &scene.parts {
        let own = measured.by_ref().take(part.sources.len());
        figures.extend(of_part(part, &own.fold(Measured::default(), Measured::joined)));
    }
    figures
}

/// One kind of figure over all scenes.
#[derive(Default)]
struct Tally {
    scenes: u32,
    worse: u32,
    better: u32,
    /// Of fsb's figure to CAKE's, where both are positive and finite.
    log_ratios: Vec<f64>,
}

/// Plays each seed's scene, and prints its figures and then their summary. `play` returns what the
/// scene's sources measured under fsb and under CAKE.
pub fn report(seeds: Range<u64>, mut play: impl FnMut(&Scene) -> [Vec<Measured>; 2]) {
    println!("Each figure is fsb's / CAKE's, times are in ms, and a clearly worse one is in bold.");
    let (mut tallies, mut failed) = (BTreeMap::<_, Tally>::new(), Vec::new());
    for seed in seeds.clone() {
        let scene = Scene::draw(seed);
        let [ours, cake] = play(&scene).map(|measured| figures(&scene, measured));
        let mut texts = Vec::new();
        for (ours, cake) in ours.iter().zip(&cake) {
            let (tally, worse) =
                (tallies.entry(ours.name).or_default(), ours.is_worse_than(cake.value, &scene));
            tally.scenes += 1;
            tally.worse += u32::from(worse);
            tally.better += u32::from(cake.is_worse_than(ours.value, &scene));
            tally
                .log_ratios
                .extend(Some((ours.value / cake.value).ln()).filter(|it| it.is_finite()));
            failed.extend(worse.then_some(seed));
            let bold = if worse { "**" } else { "" };
            texts.push(format!("{bold}{} {:.2} / {:.2}{bold}", ours.name, ours.value, cake.value));
        }
        println!("\nSeed {seed}: {scene}\n  {}", texts.join(", "));
    }
    println!("\n| Figure | Cases | Clearly worse | Clearly better | fsb / CAKE, geometric mean |");
    println!("|---|--:|--:|--:|--:|");
    for (name, Tally { scenes, worse, better, log_ratios }) in tallies {
        let mean = (log_ratios.iter().sum::<f64>() / log_ratios.len() as f64).exp();
        let mean = if name.ends_with('%') { String::new() } else { format!("{mean:.3}") };
        println!("| {name} | {scenes} | {worse} | {better} | {mean} |");
    }
    failed.dedup();
    println!(
        "\n{} of {} scenes have a clearly worse figure: {failed:?}",
        failed.len(),
        seeds.count()
    );
}
