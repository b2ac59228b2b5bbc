//! The settings that a capture is replayed through: the file's, under the flags.

use crate::cli::planning::usage;
use crate::cli::simulate::Args;
use crate::config::{ConfigFile, Delay, LinkRate, Policy};
use crate::schedule::{LinkFacts, Schedule};
use crate::simulate::Span;
use crate::simulate::replay::Replay;
use anyhow::{Result, bail};
use scheduler_common::layout::Direction;

pub struct Policies {
    /// With the name of the chosen interface.
    file: Option<(ConfigFile, String)>,
    direction: Direction,
    /// One for each discipline that is compared.
    each: Vec<Policy>,
}

impl Policies {
    pub fn read(args: &Args) -> Result<Self> {
        let change = change(args)?;
        let mut direction =
            if args.replay.ingress { Direction::INGRESS } else { Direction::EGRESS };
        let (mut file, mut base) = (None, Policy::default());
        if let Some(path) = &args.replay.config {
            let config = ConfigFile::read(path)?;
            let device = args.replay.device.clone().map_or_else(|| only_device(&config), Ok)?;
            let has = |direction| config.policies.contains_key(&(device.clone(), direction));
            if !has(Direction::EGRESS) && has(Direction::INGRESS) {
                direction = Direction::INGRESS;
            }
            base = config.policy(&device, direction)?.clone();
            file = Some((config, device));
        }
        let policy = base.changed_by(&change);
        if policy.shaped_rate().is_none() {
            return usage(
                "a replay needs the link's rate; give --rate, or a --config file that has one",
            );
        }
        let each = match &args.scheduler.discipline {
            None => vec![policy],
            Some(list) => {
                let under = |&name| Policy { discipline: Some(name), ..policy.clone() };
                list.0.iter().map(under).collect()
            }
        };
        Ok(Self { file, direction, each })
    }

    pub fn replays(&self, link: &LinkFacts, seed: u64) -> Result<Vec<Replay>> {
        let replay = |policy: &Policy| match Schedule::new(policy, link, self.direction) {
            Ok(schedule) => Ok(Replay::new(schedule, policy.splits(), seed)),
            Err(mistake) => Err(match &self.file {
                Some((file, device)) => file.locate(device, self.direction, &mistake),
                None => mistake.into(),
            }),
        };
        self.each.iter().map(replay).collect()
    }
}

fn change(args: &Args) -> Result<Policy> {
    let flags = &args.scheduler;
    let jump_after = match flags.jump_after {
        None => None,
        Some(Span::Time(time)) => Some(Delay(time)),
        Some(_) => return usage("with a capture --jump-after needs a unit; write it like 20ms"),
    };
    Ok(Policy {
        rate: args.continuous.sources.rate.map(|rate| LinkRate(Some(rate))),
        thresholds: flags.thresholds.clone(),
        m: flags.m,
        buffers: flags.buffers,
        jump_after,
        jump_probability: flags.jump_probability,
        ..Policy::default()
    })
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
