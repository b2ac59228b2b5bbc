//! A command's answer, for a person or for a program.

use crate::{human, terminal};
use anyhow::Result;
use scheduler_common::Nanos;
use serde_json::Value;

pub struct Report {
    pub text: String,
    /// An object.
    pub json: Value,
    pub warnings: Vec<String>,
}

impl Report {
    /// Warnings go to standard error, and into the JSON as well.
    pub fn print(mut self, as_json: bool) -> Result<()> {
        if as_json {
            self.json["warnings"] = self.warnings.clone().into();
            terminal::answer_json(&self.json)?;
        } else {
            terminal::answer(&self.text)?;
        }
        terminal::warn(self.warnings);
        Ok(())
    }
}

/// Five significant digits, or three with an exponent where it is very small.
pub fn figure(value: f64) -> String {
    if value == 0.0 {
        "0".into()
    } else if value.abs() < 1e-3 {
        format!("{value:.2e}")
    } else {
        let decimals = (4.0 - value.abs().log10().floor()).clamp(0.0, 5.0) as usize;
        format!("{value:.decimals$}")
    }
}

pub fn time(seconds: f64) -> String {
    human::duration(Nanos((seconds * 1e9).round() as u64))
}
