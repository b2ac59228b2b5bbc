//! `--sweep`: the same run at several values of one parameter.

use super::Args;
use crate::planning::traffic::{Load, number_in};
use crate::planning::usage;
use anyhow::Result;
use clap::ValueEnum;
use std::fmt;
use std::str::FromStr;

const MAX_VALUES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Parameter {
    /// The total, in the proportions of `--load`.
    Load,
    /// Class 0's part of the total.
    Share,
    M,
    JumpAfter,
    JumpProbability,
    Burstiness,
}

impl fmt::Display for Parameter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

#[derive(Clone, Debug)]
pub struct Sweep {
    pub parameter: Parameter,
    pub values: Vec<f64>,
}

impl FromStr for Sweep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, values) = text.split_once('=').unwrap_or((text, ""));
        let parameter = Parameter::from_str(name.trim(), true).map_err(|_| {
            let names: Vec<_> = Parameter::value_variants().iter().map(|p| p.to_string()).collect();
            format!("`{name}` cannot be swept; the choices are {}", names.join(", "))
        })?;
        let malformed = || format!("write it like {name}=FROM:TO:STEP, rising, or {name}=A,B,C");
        let numbers = |separator| -> Result<Vec<f64>, String> {
            let number = |item| number_in("", item, 0.0..=1e6).map_err(|_| malformed());
            values.split(separator).map(number).collect()
        };
        let values: Vec<_> = if values.contains(':') {
            let [from, to, step] = numbers(':')?[..] else { return Err(malformed()) };
            // Rounded, so that 0.1 + 2 * 0.1 is 0.3.
            let value = |index| ((from + index as f64 * step) * 1e9).round() / 1e9;
            (0..=MAX_VALUES).map(value).take_while(|&value| value <= to).collect()
        } else {
            numbers(',')?
        };
        match values.len() {
            0 => Err(malformed()),
            1..=MAX_VALUES => Ok(Self { parameter, values }),
            _ => Err(format!("that is more than {MAX_VALUES} values; take a larger step")),
        }
    }
}

impl Sweep {
    /// `args` with the parameter at `value`.
    pub fn apply(&self, args: &Args, value: f64) -> Result<Args> {
        let mut args = args.clone();
        match self.set(&mut args, value) {
            Ok(()) => Ok(args),
            Err(problem) => usage(format!("--sweep reaches {}={value}: {problem}", self.parameter)),
        }
    }

    fn set(&self, args: &mut Args, value: f64) -> Result<(), String> {
        let (text, scheduler) = (value.to_string(), &mut args.scheduler);
        let loads = args.load.as_mut().map_or(&mut [][..], |list| &mut list.0);
        let total = Load::total(loads);
        match self.parameter {
            Parameter::Load => rescale(loads, value)?,
            Parameter::Share if loads.len() < 2 => return Err("give two loads or more".into()),
            Parameter::Share if value <= 0.0 || value >= 1.0 => {
                return Err("a share must lie between 0 and 1".into());
            }
            Parameter::Share => {
                rescale(&mut loads[..1], total * value)?;
                rescale(&mut loads[1..], total * (1.0 - value))?;
            }
            Parameter::M => scheduler.m = Some(text.parse()?),
            Parameter::JumpAfter => scheduler.jump_after = Some(text.parse()?),
            Parameter::JumpProbability => scheduler.jump_probability = Some(text.parse()?),
            Parameter::Burstiness if args.slotted.slotted => {
                return Err("burstiness belongs to continuous time; leave out --slotted".into());
            }
            Parameter::Burstiness => args.continuous.sources.burstiness = Some(text.parse()?),
        }
        Ok(())
    }
}

fn rescale(loads: &mut [Load], total: f64) -> Result<(), String> {
    let factor = total / Load::total(loads);
    for load in loads {
        *load = (load.0 * factor).to_string().parse()?;
    }
    Ok(())
}
