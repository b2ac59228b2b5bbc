//! Works out which interface and direction each shaper serves.
//!
//! A qdisc on an ifb device shapes the incoming traffic of whichever interface redirects to it. Where
//! the input lacks the redirect, the device's name or the other qdiscs tell, and a warning says so.

use super::cake::Cake;
use super::{Choice, Filter, Findings, Reach, Shaper};
use crate::kernel::netlink::Restored;
use anyhow::{Result, bail};
use scheduler_common::layout::Direction;
use std::collections::{BTreeMap, BTreeSet};

/// What an interface is called that nothing names.
const PLACEHOLDER: &str = "wan0";
/// sqm-scripts cuts the name of its ifb device to this length.
const LONGEST_NAME: usize = 15;
/// Pairing takes time with the square of their number.
const MOST_PARTS: usize = 4096;

pub struct Placed {
    pub interface: String,
    pub direction: Direction,
    pub cake: Cake,
    /// What the filters that its packets pass restore from conntrack.
    pub restored: Vec<Restored>,
}

/// An interface, if it is known, and a direction.
type HookId = (Option<String>, Direction);

pub fn place(findings: &mut Findings, choice: Choice) -> Result<Vec<Placed>> {
    let Findings { shapers, filters, hooked, warnings, moving_rates } = findings;
    if shapers.len() + filters.len() + hooked.len() > MOST_PARTS {
        bail!("there are more than {MOST_PARTS} qdiscs and filters; import fewer at a time");
    }
    let input = Input { shapers, filters, hooked, choice };
    let mut found = Vec::new();
    for shaper in shapers.iter().filter(|it| !it.is_leaf || !input.has_root_on(&it.device)) {
        let places = input.places_of(shaper, warnings);
        found.extend(places.into_iter().map(|place| (place, shaper)));
    }
    let names = BTreeSet::from_iter(
        found.iter().filter_map(|((name, _), _)| name.clone().filter(|it| is_name(it))),
    );
    let all_names = BTreeSet::from_iter(found.iter().filter_map(|((name, _), _)| name.clone()));
    let renames = choice.renames && all_names.len() <= 1;

    let mut placed = BTreeMap::new();
    for ((name, direction), shaper) in found {
        let interface = match (name.clone().filter(|it| is_name(it)), choice.device) {
            (Some(name), Some(wanted)) if name != wanted && !renames => continue,
            (None, Some(wanted)) if names.contains(wanted) && name.is_some() => continue,
            (_, Some(wanted)) => wanted.into(),
            (Some(name), None) => name,
            (None, None) => {
                let guess = names.first().filter(|_| names.len() == 1).map_or(PLACEHOLDER, |it| it);
                warnings.push(format!(
                    "the input names no interface for its {direction} shaper, so it is put under \
                     {guess}; --device names it"
                ));
                guess.into()
            }
        };
        let (mut cake, restored) = (shaper.cake.clone(), Vec::new());
        if shaper.is_leaf {
            cake.losses.push("it is under another qdisc, which does not carry over".into());
        }
        if let Some(moving) = moving_rates.iter().rfind(|it| it.is_for(name.as_deref(), direction))
        {
            cake.follow(moving.rate, moving.autorate.clone());
        }
        let mut entry = Placed { interface: interface.clone(), direction, cake, restored };
        input.add_filters(&mut entry, shaper, &name);
        if placed.insert((interface.clone(), direction), entry).is_some() {
            warnings
                .push(format!("{interface} {direction} has several shapers; the last is imported"));
        }
    }
    if let Some(wanted) = choice.device.filter(|_| placed.is_empty() && !names.is_empty()) {
        bail!("found no shaper of {wanted}, only of {}", Vec::from_iter(names).join(", "));
    }
    warnings.dedup();
    Ok(placed.into_values().collect())
}

/// Whether it is a name, and not a variable of a script or a unit file.
fn is_name(word: &str) -> bool {
    !word.contains(['$', '%', '`', '<'])
}

struct Input<'a> {
    shapers: &'a [Shaper],
    filters: &'a [Filter],
    hooked: &'a [String],
    choice: Choice<'a>,
}

impl Input<'_> {
    fn has_root_on(&self, device: &Option<String>) -> bool {
        self.shapers.iter().any(|it| it.device == *device && !it.is_leaf)
    }

    fn redirects_to(&self, device: &str) -> Vec<&Filter> {
        self.filters.iter().filter(|it| it.redirects_to.as_deref() == Some(device)).collect()
    }

    fn is_ifb(&self, device: &str) -> bool {
        device.to_ascii_lowercase().contains("ifb") || !self.redirects_to(device).is_empty()
    }

    fn places_of(&self, shaper: &Shaper, warnings: &mut Vec<String>) -> Vec<HookId> {
        let device = shaper.device.clone();
        if let Some(direction) = shaper.direction {
            return vec![(device, direction)];
        }
        let Some(ifb) = device.as_deref().filter(|name| self.is_ifb(name)) else {
            let guessed = device.is_none() && shaper.cake.charges_drops() && !self.choice.incoming;
            if guessed {
                warnings.push(
                    "a qdisc that names no device is read as incoming, for its `ingress`".into(),
                );
            }
            let incoming = guessed || self.choice.incoming;
            return vec![(device, if incoming { Direction::INGRESS } else { Direction::EGRESS })];
        };
        let redirects = self.redirects_to(ifb);
        let sources = BTreeSet::from_iter(
            redirects.iter().filter(|it| it.incoming).filter_map(|it| it.device.clone()),
        );
        if !redirects.is_empty() && redirects.iter().all(|it| !it.incoming) {
            warnings.push(format!("{ifb} is left out, as it is outgoing traffic that goes to it"));
            return Vec::new();
        }
        let has = |reach| redirects.iter().any(|it| it.reach == reach);
        if !(redirects.is_empty() || has(Reach::All) || has(Reach::Ipv4) && has(Reach::Ipv6)) {
            warnings.push(format!(
                "only some incoming packets are redirected to {ifb}, and that match does not carry over: fsb shapes them all"
            ));
        }
        if sources.len() > 1 {
            let names = Vec::from_iter(sources.iter().cloned()).join(" and ");
            warnings.push(format!("{names} shared the rate of {ifb}, and now each has all of it"));
        }
        match sources.is_empty() {
            true => Vec::from_iter(
                self.guess_source(ifb, warnings).map(|name| (name, Direction::INGRESS)),
            ),
            false => sources.into_iter().map(|name| (Some(name), Direction::INGRESS)).collect(),
        }
    }

    /// The interface that `ifb` serves, if that is known. `None` if it could be any of several.
    fn guess_source(&self, ifb: &str, warnings: &mut Vec<String>) -> Option<Option<String>> {
        let shaped = self.shapers.iter().filter_map(|it| it.device.as_deref());
        let (ifbs, shaped): (BTreeSet<_>, BTreeSet<_>) = shaped.partition(|name| self.is_ifb(name));
        let hooked = BTreeSet::from_iter(self.hooked.iter().map(String::as_str));
        if let Some(stem) = stem(ifb) {
            let is_cut = ifb.len() == LONGEST_NAME;
            let fits = |name: &&&str| **name == stem || is_cut && name.starts_with(stem);
            if let Some(name) = hooked.iter().chain(&shaped).find(fits) {
                return Some(Some((*name).into()));
            }
            // Only sqm-scripts' names are sure to hold an interface's, and not a word like `down`.
            if ifb.starts_with("ifb4") || hooked.is_empty() && shaped.is_empty() {
                if is_cut || !ifb.starts_with("ifb4") {
                    warnings.push(format!("{ifb} is taken to serve {stem}; if not, give --device"));
                }
                return Some(Some(stem.into()));
            }
        }
        let is_free = |name: &&str| {
            ifbs.iter().all(|ifb| stem(ifb) != Some(name))
                && !self
                    .filters
                    .iter()
                    .any(|it| it.device.as_deref() == Some(name) && it.redirects_to.is_some())
        };
        let candidates = if hooked.is_empty() { shaped } else { hooked };
        match (&Vec::from_iter(candidates.into_iter().filter(is_free))[..], self.choice.device) {
            (&[only], _) => {
                warnings.push(format!("{ifb} is taken to serve {only}, as no redirect is shown"));
                Some(Some(only.into()))
            }
            ([], _) | (_, Some(_)) => Some(None),
            _ => {
                warnings.push(format!(
                    "{ifb} is left out, as nothing shows whose traffic it shapes; give --device, \
                     or run `fsb import` with no file where it is running"
                ));
                None
            }
        }
    }

    /// Takes in the filters that the shaper's packets pass on `interface` and on its own device.
    fn add_filters(&self, placed: &mut Placed, shaper: &Shaper, interface: &Option<String>) {
        let incoming = placed.direction == Direction::INGRESS;
        let is_passed = |it: &&Filter| match it.incoming {
            true => incoming && it.device == *interface,
            false => shaper.direction.is_none() && it.device == shaper.device,
        };
        let mut others = 0;
        for filter in self.filters.iter().filter(is_passed) {
            placed.restored.extend(&filter.restores);
            others += usize::from(filter.restores.is_empty() && filter.redirects_to.is_none());
        }
        if others != 0 {
            let loss =
                format!("its tc filters ({others}) do not carry over; write them as `rules`");
            placed.cake.losses.push(loss);
        }
    }
}

/// The interface's name within that of its ifb device.
fn stem(ifb: &str) -> Option<&str> {
    let after = ["ifb4", "ifb-", "ifb_", "ifb."].iter().find_map(|prefix| ifb.strip_prefix(prefix));
    let before = || ["-ifb", "_ifb"].iter().find_map(|suffix| ifb.strip_suffix(suffix));
    after.or_else(before).filter(|stem| stem.starts_with(|c: char| !c.is_ascii_digit()))
}
