//! Everyday traffic through a home router, beside CAKE. docs/scenes.md gives the method.

mod catalogue;
mod figures;
pub mod random;
mod selection;
mod stage;
mod targets;

use super::peers::Shaper;
use catalogue::{SCENES, Scene};
use figures::Cell;
use lab_scenes::link::{self, Link};
use selection::Word;
use stage::Stage;
use std::time::Duration;
use targets::Score;

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_parser = Word::parse)]
    only: Vec<Word>,
    #[arg(long, value_parser = link::parse_rate)]
    rate: Vec<u64>,
    #[arg(long, value_parser = link::parse_round_trip)]
    rtt: Vec<Duration>,
    #[arg(long, default_value = "")]
    fsb_flags: String,
    #[arg(long)]
    alone: bool,
}

impl Args {
    /// The scene's own links, or else all that the flags make.
    fn links(&self, scene: &Scene) -> Vec<Link> {
        fn or<T: Copy>(given: &[T], usual: T) -> Vec<T> {
            if given.is_empty() { vec![usual] } else { given.into() }
        }
        let mut links = Vec::new();
        if self.rate.is_empty() && self.rtt.is_empty() {
            links.extend(scene.links);
        } else {
            for rate in or(&self.rate, Link::USUAL.rate) {
                for round_trip in or(&self.rtt, Link::USUAL.round_trip) {
                    links.extend([false, true].map(|incoming| Link { rate, round_trip, incoming }));
                }
            }
        }
        links.retain(|&link| selection::selects(&self.only, scene, link));
        links
    }
}

fn measure(scene: &Scene, link: Link, shaper: Shaper, flags: &str) -> Vec<Cell> {
    let parts = (scene.parts)(link);
    let sources = parts.iter().map(|part| part.source).collect::<Vec<_>>();
    let stage = Stage { link, ipv6: scene.ipv6, ecn: scene.ecn };
    let (measured, status) = stage.play(&sources, shaper, flags);
    figures::row(scene, link, &parts, &measured, status.as_ref())
}

fn print_row(first: &str, second: &str, rest: impl Iterator<Item = String>) {
    println!("| {first} | {second} | {} |", rest.collect::<Vec<_>>().join(" | "));
}

/// The cell's text, with each figure that misses its target in bold.
fn score_and_format(ours: &Cell, cake: Option<&Cell>, score: &mut Score) -> String {
    let texts = ours.figures.iter().enumerate().map(|(index, figure)| {
        let verdict = figure.verdict(cake.and_then(|cell| cell.figures.get(index)));
        verdict.inspect(|&(target, met)| score.add(target, met));
        match verdict {
            Some((_, false)) => format!("**{}**", figure.text),
            _ => figure.text.clone(),
        }
    });
    texts.collect::<Vec<_>>().join(", ")
}

fn play(scene: &Scene, args: &Args, score: &mut Score) {
    let mut printed = Vec::new();
    for link in args.links(scene) {
        let ours = measure(scene, link, Shaper::Fsb, &args.fsb_flags);
        let cake = (!args.alone).then(|| measure(scene, link, Shaper::Cake, ""));

        let headings: Vec<_> = ours.iter().map(|cell| cell.heading.clone()).collect();
        if headings != printed {
            println!("\n**`{}`: {}**\n", scene.name, scene.about);
            print_row("link", "qdisc", headings.iter().cloned());
            println!("|---|---|{}", "--:|".repeat(headings.len()));
            printed = headings;
        }
        let beside = |index| cake.as_ref().map(|row: &Vec<Cell>| &row[index]);
        let cells = ours
            .iter()
            .enumerate()
            .map(|(index, cell)| score_and_format(cell, beside(index), score));
        print_row(&link.to_string(), Shaper::Fsb.name(), cells);
        if let Some(row) = cake {
            let text = |cell: &Cell| {
                cell.figures.iter().map(|it| it.text.as_str()).collect::<Vec<_>>().join(", ")
            };
            print_row("", Shaper::Cake.name(), row.iter().map(text));
        }
    }
}

pub fn run(args: &Args) {
    if SCENES.iter().all(|scene| args.links(scene).is_empty()) {
        eprintln!("error: no run fits --only; for a link of your own, use --rate and --rtt");
        std::process::exit(2);
    }
    println!("Times are in ms. A figure in bold misses its target.");
    let mut score = Score::default();
    SCENES.iter().for_each(|scene| play(scene, args, &mut score));
    score.print();
}
