//! `fsb analyze`. Each model has a module with its arguments and a `report`.

mod fsb;
mod geg1;
mod mm1k;
mod slotted;

use super::{Report, class_count};
use crate::config::List;
use crate::planning::traffic::Load;
use crate::planning::usage;
use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Model {
    /// Overflow probabilities, throughput and worst-case delays of the default discipline
    Fsb(Flags<fsb::Args>),
    /// Slotted: mean delay in one queue
    Fifo(Flags<slotted::Args>),
    /// Slotted: mean delays under strict priority
    Hol(Flags<slotted::Args>),
    /// Slotted: mean delays when a packet jumps after a set wait
    Pj(Flags<slotted::PjArgs>),
    /// Slotted: mean delays when the whole low queue jumps by chance
    Mbp(Flags<slotted::MbpArgs>),
    /// Slotted: delay means, variances, distributions and tail when one packet jumps per slot
    #[command(alias = "m-hol")]
    Jos(Flags<slotted::JosArgs>),
    /// Slotted: mean delays when a low arrival lets a waiting packet jump
    Jia1(Flags<slotted::Args>),
    /// Slotted: as jia1, but the arrival itself may jump
    Jia2(Flags<slotted::Args>),
    /// Loss and lateness of two classes under each buffer rule (M1+M2/M/1/k)
    Mm1k(Flags<mm1k::Args>),
    /// Queue lengths and delays of bursty classes under strict priority (GE/G/1)
    Geg1(Flags<geg1::Args>),
}

/// What every model takes, around its own flags.
#[derive(clap::Args)]
pub struct Flags<Own: clap::Args> {
    /// The share of the link that each class offers, highest class first
    #[arg(long, value_name = "R0,R1,...", allow_hyphen_values = true)]
    load: List<Load>,

    #[command(flatten)]
    own: Own,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl<Own: clap::Args> Flags<Own> {
    fn answer(&self, report: fn(&Own, &[Load]) -> Result<Report>) -> Result<()> {
        class_count("--load", &self.load.0)?;
        report(&self.own, &self.load.0)?.print(self.json)
    }
}

pub fn run(model: &Model) -> Result<()> {
    match model {
        Model::Fsb(flags) => flags.answer(fsb::report),
        Model::Fifo(flags) => flags.answer(slotted::fifo),
        Model::Hol(flags) => flags.answer(slotted::hol),
        Model::Pj(flags) => flags.answer(slotted::pj),
        Model::Mbp(flags) => flags.answer(slotted::mbp),
        Model::Jos(flags) => flags.answer(slotted::jos),
        Model::Jia1(flags) => flags.answer(slotted::jia1),
        Model::Jia2(flags) => flags.answer(slotted::jia2),
        Model::Mm1k(flags) => flags.answer(mm1k::report),
        Model::Geg1(flags) => flags.answer(geg1::report),
    }
}

/// The loads of a model that has exactly two classes.
fn two(loads: &[Load]) -> Result<[f64; 2]> {
    match loads {
        [high, low] => Ok([high.0, low.0]),
        _ => usage(
            "this model has two classes; give two loads, like --load 0.5,0.3, or use `fsb simulate`",
        ),
    }
}
