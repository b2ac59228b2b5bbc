//! What commands print. Names come from files, devices and pods, so all of it is made harmless here.

use crate::human::{is_printable, printable};
use crate::kernel::VerifierLog;
use anyhow::Result;
use serde_json::Value;
use std::io::{Write, stderr, stdout};

/// Prints a command's answer, which may have several lines.
pub fn answer(text: &str) -> Result<()> {
    Ok(writeln!(stdout(), "{}", printable_lines(text))?)
}

/// JSON escapes only the first 32 control characters by itself.
pub fn answer_json(value: &Value) -> Result<()> {
    let escape = |c: char| match is_printable(c) || c == '\n' {
        true => c.to_string(),
        false => format!("\\u{:04x}", u32::from(c)),
    };
    answer(&String::from_iter(format!("{value:#}").chars().map(escape)))
}

/// Gives each warning one line. That nobody reads them is no reason to stop.
pub fn warn(warnings: impl IntoIterator<Item = impl AsRef<str>>) {
    for warning in warnings {
        writeln!(stderr(), "warning: {}", printable(warning.as_ref())).ok();
    }
}

pub fn report(error: &anyhow::Error) {
    let escape = if error.is::<VerifierLog>() { printable_lines } else { printable };
    writeln!(stderr(), "error: {}", escape(&format!("{error:#}"))).ok();
}

pub fn printable_lines(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(printable)).join("\n")
}
