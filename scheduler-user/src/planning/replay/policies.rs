//! The settings that a capture is replayed through: the file's, under the flags.

use super::queue::Queue;
use crate::config::{ConfigFile, DisciplineName, Policy, Rule};
use crate::planning::usage;
use crate::schedule::{LinkFacts, Schedule};
use anyhow::{Result, bail};
use scheduler_common::layout::Direction;
use std::path::Path;

/// Where the settings come from.
pub struct Choice<'a> {
    pub config: Option<&'a Path>,
    pub device: Option<&'a str>,
    pub ingress: bool,
    /// What the flags state.
    pub change: Policy,
    pub disciplines: Option<&'a [DisciplineName]>,
}

pub struct Policies {
    /// The file, with the name of the chosen interface.
    file: Option<(ConfigFile, String)>,
    pub direction: Direction,
    /// One for each discipline that is compared.
    each: Vec<Policy>,
}

impl Policies {
    pub fn read(choice: &Choice) -> Result<Self> {
        let mut direction = if choice.ingress { Direction::INGRESS } else { Direction::EGRESS };
        let (mut file, mut base) = (None, Policy::default());
        if let Some(path) = choice.config {
            let config = ConfigFile::read(path)?;
            let device =
                choice.device.map(String::from).map_or_else(|| only_device(&config), Ok)?;
            let has = |direction| {
                config.policies.contains_key(&(config.entry(&device).into(), direction))
            };
            if !has(Direction::EGRESS) && has(Direction::INGRESS) {
                direction = Direction::INGRESS;
            }
            base = config.policy(&device, direction)?.clone();
            file = Some((config, device));
        }
        let policy = base.changed_by(&choice.change);
        if policy.shaped_rate().is_none() {
            return usage(
                "a replay needs the link's rate; give --rate, or a --config file that has one",
            );
        }
        let each = match choice.disciplines {
            None => vec![policy],
            Some(list) => {
                let under = |&name| Policy { discipline: Some(name), ..policy.clone() };
                list.iter().map(under).collect()
            }
        };
        Ok(Self { file, direction, each })
    }

    /// Names the settings that depend on what a capture does not hold.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let policy = &self.each[0];
        let in_classes = policy.classes.iter().flatten().flat_map(|class| &class.matches);
        let rules = policy.rules.iter().chain(in_classes).flatten();
        let has_rule = |test: fn(&Rule) -> bool| rules.clone().any(test);
        let fields = [
            ("`mark`", has_rule(|rule| rule.mark.is_some())),
            ("`priority`", has_rule(|rule| rule.priority.is_some())),
        ];
        let unseen: Vec<_> =
            fields.iter().filter(|(_, used)| *used).map(|(name, _)| *name).collect();
        let unseen = (!unseen.is_empty()).then(|| {
            format!(
                "a capture does not record {}, so every packet was replayed with zero there",
                unseen.join(" or ")
            )
        });
        let fixed_rate = policy.autorate.as_ref().map(|_| {
            "a replay does not follow `autorate`, and keeps to one rate; try others with --rate"
                .into()
        });
        unseen.into_iter().chain(fixed_rate)
    }

    pub fn queues(&self, link: &LinkFacts, seed: u64) -> Result<Vec<Queue>> {
        let queue = |policy: &Policy| match Schedule::new(policy, link, self.direction) {
            Ok(schedule) => Ok(Queue::new(schedule, policy.splits(), seed)),
            Err(mistake) => Err(match &self.file {
                Some((file, device)) => file.locate(device, self.direction, &mistake),
                None => mistake.into(),
            }),
        };
        self.each.iter().map(queue).collect()
    }
}

fn only_device(config: &ConfigFile) -> Result<String> {
    let mut devices: Vec<_> = config.policies.keys().map(|(name, _)| name.as_str()).collect();
    devices.dedup();
    match devices[..] {
        [] => bail!("the configuration lists no interface; add one under `interfaces:`"),
        [only] => Ok(only.into()),
        _ => usage(format!(
            "the configuration lists {}; choose one with --device",
            crate::human::printable(&devices.join(", "))
        )),
    }
}
