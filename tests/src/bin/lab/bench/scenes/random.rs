//! Scenes drawn at random, beside CAKE. docs/scenes.md gives the method.

use super::stage::Stage;
use crate::bench::peers::Shaper;
use lab_scenes::link::Link;
use lab_scenes::random::Scene;
use lab_scenes::{Measured, model, verdict};
use std::process::Command;

#[derive(clap::Args)]
pub struct Args {
    #[arg(long)]
    seed: u64,
    #[arg(long)]
    count: u64,
    #[arg(long, default_value = "")]
    fsb_flags: String,
    #[arg(long)]
    model: bool,
}

pub fn run(args: &Args) {
    let play = |scene: &Scene| if args.model { in_model(scene) } else { in_kernel(scene, args) };
    verdict::report(args.seed..args.seed.saturating_add(args.count), play);
}

fn in_kernel(scene: &Scene, args: &Args) -> [Vec<Measured>; 2] {
    let stage = Stage { link: scene.link, ipv6: scene.ipv6, ecn: scene.ecn };
    [(Shaper::Fsb, args.fsb_flags.as_str()), (Shaper::Cake, "")].map(|(shaper, flags)| {
        let (measured, status) = stage.play(&scene.sources(), shaper, flags);
        if let Some(late @ 1..) = status.map(|status| status.total(|class| class.late_packets)) {
            println!("warning: {late} packets were late on {}", scene.link);
        }
        measured
    })
}

fn in_model(scene: &Scene) -> [Vec<Measured>; 2] {
    let ours = model::Fsb::new(scene.link, &thresholds(scene.link));
    [model::play(scene, ours), model::play(scene, model::Cake::new(scene.link))]
}

/// Those of the default preset, from the table that `fsb check` prints.
fn thresholds(link: Link) -> [u16; 4] {
    let file = format!("interfaces: {{ wan: {{ egress: {{ rate: {} }} }} }}", link.rate);
    let file = lab::config_file(&file);
    let output = Command::new(lab::binary()).arg("check").arg(file.path()).output().unwrap();
    let table = String::from_utf8(output.stdout).unwrap();
    ["voice", "video", "besteffort", "bulk"].map(|class| {
        let mut words = table.split_whitespace().skip_while(|&word| word != class);
        words.find_map(|word| word.parse().ok()).expect("each class has a threshold")
    })
}
