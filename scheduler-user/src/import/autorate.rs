//! cake-autorate's settings. They give only rates, for qdiscs that something else sets up.

use super::cake::Cake;
use super::shell::Script;
use super::{Findings, Shaper};
use crate::config::{Autorate, LinkRate, List, Reflector, Remark, parse_rate};
use scheduler_common::layout::Direction;

/// Some of those that cake-autorate probes unless told otherwise.
const USUAL_REFLECTORS: &str = "1.1.1.1 8.8.8.8 9.9.9.9";

pub struct MovingRate {
    interface: Option<String>,
    direction: Direction,
    pub rate: LinkRate,
    /// `None` where cake-autorate only watches.
    pub autorate: Option<Autorate>,
}

impl MovingRate {
    pub fn is_for(&self, interface: Option<&str>, direction: Direction) -> bool {
        self.direction == direction && self.interface.as_deref() == interface
    }
}

/// Whether `script` has a rate of cake-autorate's.
pub fn read(script: &Script, findings: &mut Findings) -> Result<bool, Remark> {
    let text = |name: &str| script.variables.get(name).map(|it| it.value.as_str());
    let (listed, before) = (reflectors(script), findings.moving_rates.len());
    let usual = || USUAL_REFLECTORS.split(' ').flat_map(str::parse).collect();
    let reflectors = if listed.is_empty() { usual() } else { listed.clone() };
    for (direction, side) in [(Direction::EGRESS, "ul"), (Direction::INGRESS, "dl")] {
        let rate = |which: &str| {
            let name = format!("{which}_{side}_shaper_rate_kbps");
            let Some(it) = script.variables.get(&name) else { return Ok(None) };
            let rate = parse_rate(&format!("{}kbit", it.value));
            rate.map(|rate| Some(LinkRate(Some(rate))))
                .map_err(|text| Remark::at(it.line, format!("{name}: {text}")))
        };
        let Some(base) = rate("base")? else { continue };
        let autorate = Autorate {
            min: rate("min")?,
            max: rate("max")?,
            reflectors: Some(List(reflectors.clone())),
        };
        let moves = text(&format!("adjust_{side}_shaper_rate")) != Some("0");
        let interface = text("ul_if").map(Into::into);
        findings.moving_rates.push(MovingRate {
            interface,
            direction,
            rate: base,
            autorate: moves.then_some(autorate),
        });
    }
    let found = findings.moving_rates.len() != before;
    if found && listed.is_empty() {
        findings.warnings.push(format!(
            "no reflectors are listed, so three of cake-autorate's own are: {USUAL_REFLECTORS}"
        ));
    }
    Ok(found)
}

/// The first few of the array `reflectors`, which may run over several lines.
fn reflectors(script: &Script) -> Vec<Reflector> {
    let words = Vec::from_iter(script.commands.iter().flat_map(|command| &command.words));
    let start =
        words.iter().rposition(|word| word.starts_with("reflectors=(")).unwrap_or(words.len());
    let array =
        words[start..].split_inclusive(|word| word.contains(')')).next().unwrap_or_default();
    let mut all = Vec::new();
    for address in array.iter().flat_map(|word| word.split(['(', ')'])).flat_map(str::parse) {
        if !all.contains(&address) && all.len() < Autorate::MOST_REFLECTORS {
            all.push(address);
        }
    }
    all
}

/// Gives each moving rate CAKE's default qdisc, if the inputs have no qdiscs at all.
pub fn add_missing_shapers(findings: &mut Findings) {
    if findings.moving_rates.is_empty() {
        return;
    }
    if !findings.shapers.is_empty() {
        let has = |name: &Option<String>| findings.shapers.iter().any(|it| it.device == *name);
        let unshaped = findings.moving_rates.iter().filter(|it| !has(&it.interface));
        let lost = unshaped.map(|it| {
            format!(
                "cake-autorate's rates for {} are left out, as it has no qdisc here",
                it.interface.as_deref().unwrap_or("its interface")
            )
        });
        return findings.warnings.extend(Vec::from_iter(lost));
    }
    findings.warnings.push("cake-autorate's settings say nothing of the link or the tiers; name the file that sets up CAKE too".into());
    findings.shapers.extend(findings.moving_rates.iter().map(|it| Shaper {
        device: it.interface.clone(),
        direction: Some(it.direction),
        is_leaf: false,
        cake: Cake::default(),
    }));
}
