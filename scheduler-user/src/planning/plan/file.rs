//! A plan as a configuration file.

use super::{Plan, PlannedClass, Request};
use crate::config::{ConfigFile, LinkRate};
use crate::human;
use crate::planning::usage;
use anyhow::{Context, Result};
use scheduler_common::layout::Direction;
use serde_json::json;
use std::io::Write;
use std::path::Path;

/// Thresholds, not delays, so that what runs is what was planned, whichever formula gave it.
pub fn text(request: &Request, plan: &Plan, device: &str, direction: Direction) -> String {
    let list = |item: fn(&PlannedClass) -> String| {
        plan.classes.iter().map(item).collect::<Vec<_>>().join(", ")
    };
    let link = request.link.map(|link| format!("      link: {link}\n")).unwrap_or_default();
    // Three thresholds pick this preset anyway, but draw a warning unless it is stated.
    let preset = if plan.classes.len() == 3 { "      preset: diffserv3\n" } else { "" };
    format!(
        "# Written by `fsb plan`. With packets up to {}, the bounds are {}.\n\
         interfaces:\n  {}:\n    {direction}:\n      rate: {}\n{link}{preset}      m: {}\n      \
         thresholds: [{}]  # {}\n",
        request.max_packet,
        list(|class| human::or_dash(class.bound.map(human::duration))),
        // A JSON string is a YAML one too, whatever the name holds.
        json!(device),
        LinkRate(Some(request.rate)),
        plan.m,
        list(|class| class.queue.capacity.to_string()),
        list(|class| class.name.clone()),
    )
}

/// It never replaces a file.
pub fn write(path: &Path, text: &str) -> Result<()> {
    if let Err(error) = ConfigFile::parse(path, text.as_bytes()) {
        return usage(format!("--device would not give a valid file: {error}"));
    }
    match std::fs::File::create_new(path) {
        Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {
            anyhow::bail!("{} exists already; remove it, or choose another name", path.display())
        }
        file => file
            .and_then(|mut file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display())),
    }
}
