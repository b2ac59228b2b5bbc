//! `fsb analyze` for the disciplines of slotted time.

use crate::config::Probability;
use crate::human;
use crate::planning::cli::{
    DEFAULT_JUMP_AFTER, DEFAULT_JUMP_PROBABILITY, Report, SlotFlags, figure, whole,
};
use crate::planning::models::jos::{Jos, Regime};
use crate::planning::models::slotted::{self, TwoClasses};
use crate::planning::simulate::MAX_DISTRIBUTION;
use crate::planning::traffic::{Load, SlotLaw};
use anyhow::Result;
use serde_json::json;

pub type Args = SlotFlags;

#[derive(clap::Args)]
pub struct PjArgs {
    #[command(flatten)]
    slots: SlotFlags,

    /// How many slots a packet waits before it jumps
    #[arg(long, value_name = "SLOTS", default_value_t = DEFAULT_JUMP_AFTER)]
    #[arg(value_parser = whole(0..=5_000))]
    jump_after: u64,
}

#[derive(clap::Args)]
pub struct MbpArgs {
    #[command(flatten)]
    slots: SlotFlags,

    /// The chance that the low queue jumps after a slot
    #[arg(long, value_name = "BETA", default_value_t = DEFAULT_JUMP_PROBABILITY)]
    jump_probability: Probability,
}

#[derive(clap::Args)]
pub struct JosArgs {
    #[command(flatten)]
    slots: SlotFlags,

    /// Give the chance of each delay up to this many slots
    #[arg(long, value_name = "SLOTS", default_value = "10")]
    #[arg(value_parser = whole(1..=MAX_DISTRIBUTION as u64))]
    distribution: u64,
}

pub fn fifo(args: &Args, loads: &[Load]) -> Result<Report> {
    Ok(means(&slotted::fifo(stable_law(args, loads)?, loads)))
}

pub fn hol(args: &Args, loads: &[Load]) -> Result<Report> {
    Ok(means(&slotted::hol(stable_law(args, loads)?, loads)))
}

pub fn pj(args: &PjArgs, loads: &[Load]) -> Result<Report> {
    Ok(means(&two_classes(&args.slots, loads)?.pj(args.jump_after as usize)))
}

pub fn mbp(args: &MbpArgs, loads: &[Load]) -> Result<Report> {
    Ok(means(&two_classes(&args.slots, loads)?.mbp(args.jump_probability.0)))
}

pub fn jia1(args: &Args, loads: &[Load]) -> Result<Report> {
    Ok(means(&two_classes(args, loads)?.jia1()))
}

pub fn jia2(args: &Args, loads: &[Load]) -> Result<Report> {
    Ok(means(&two_classes(args, loads)?.jia2()))
}

pub fn jos(args: &JosArgs, loads: &[Load]) -> Result<Report> {
    let jos = Jos(two_classes(&args.slots, loads)?);
    let (means, contents, tail) = (jos.0.jos(), jos.contents(), jos.tail());
    let longest = args.distribution as usize;
    let variances = [0, 1].map(|class| jos.variance(class));
    let chances = [0, 1].map(|class| jos.distribution(class, longest));
    let asymptote: Vec<_> = (1..=longest).map(|slots| tail.at(slots)).collect();
    let regime = match tail.regime {
        Regime::Geometric => "geometric",
        Regime::Transition => "transition",
        Regime::NonGeometric => "non-geometric",
    };

    let moments = human::table(
        &["class", "mean delay (slots)", "variance", "mean packets in buffer"],
        (0..2).map(|class| row(class, &[means[class], variances[class], contents[class]])),
    );
    let distribution = human::table(
        &["slots", "class 0", "class 1", "class 0's asymptote"],
        (0..longest).map(|n| row(n + 1, &[chances[0][n], chances[1][n], asymptote[n]])),
    );
    let text = format!(
        "{moments}\n\nThe chance of each delay\n{distribution}\n\n\
         Class 0's tail regime is {regime}: P[n] tends to {} * n^{} / {}^n.\n\
         It is geometric when class 0's load is above {}.",
        figure(tail.coefficient),
        tail.power(),
        figure(tail.singularity),
        figure(jos.transition_load()),
    );
    let classes = [0, 1].map(|class| {
        json!({
            "mean_delay": means[class],
            "delay_variance": variances[class],
            "mean_buffer_packets": contents[class],
            "delay_distribution": chances[class],
        })
    });
    let tail = json!({
        "regime": regime,
        "singularity": tail.singularity,
        "coefficient": tail.coefficient,
        "power": tail.power(),
        "transition_load": jos.transition_load(),
        "asymptote": asymptote,
    });
    Ok(Report { text, json: json!({ "classes": classes, "tail": tail }), warnings: Vec::new() })
}

fn stable_law(flags: &SlotFlags, loads: &[Load]) -> Result<SlotLaw> {
    Load::ensure_stable(loads, "")?;
    flags.law(loads)
}

fn two_classes(flags: &SlotFlags, loads: &[Load]) -> Result<TwoClasses> {
    let [high, low] = super::two(loads)?;
    Ok(TwoClasses { law: stable_law(flags, loads)?, high, low })
}

fn row(first: usize, figures: &[f64]) -> Vec<String> {
    std::iter::once(first.to_string()).chain(figures.iter().copied().map(figure)).collect()
}

fn means(delays: &[f64]) -> Report {
    let rows = delays.iter().enumerate().map(|(class, &delay)| row(class, &[delay]));
    let classes: Vec<_> = delays.iter().map(|delay| json!({ "mean_delay": delay })).collect();
    Report {
        text: human::table(&["class", "mean delay (slots)"], rows),
        json: json!({ "classes": classes }),
        warnings: Vec::new(),
    }
}
