//! What `attach` and `set` have in common: an interface, a direction and settings for it.

use crate::attachment::{Applied, Manager};
use crate::config::{ConfigFile, Mistake, Policy};
use crate::human;
use crate::schedule::{LinkFacts, Schedule};
use crate::terminal;
use anyhow::Result;
use scheduler_common::layout::Direction;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Target {
    /// The network interface
    #[arg(value_name = "IFACE")]
    pub interface: String,

    /// Incoming traffic instead of outgoing
    #[arg(long)]
    ingress: bool,

    /// Take the interface's settings from this YAML file, or `-` for standard input; flags override them
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    #[command(flatten)]
    pub flags: Policy,
}

impl Target {
    pub fn direction(&self) -> Direction {
        if self.ingress { Direction::INGRESS } else { Direction::EGRESS }
    }

    pub fn read_file(&self) -> Result<Option<ConfigFile>> {
        let file = self.config.as_deref().map(ConfigFile::read).transpose()?;
        let doubts = file.iter().flat_map(|it| it.warnings_for(&self.interface, self.direction()));
        terminal::warn(doubts);
        Ok(file)
    }

    /// The flags laid over the file's settings, or without a file over `base`.
    pub fn policy(&self, file: Option<&ConfigFile>, base: &Policy) -> Result<Policy> {
        let from_file =
            file.map(|file| file.policy(&self.interface, self.direction())).transpose()?;
        Ok(from_file.unwrap_or(base).changed_by(&self.flags))
    }

    /// Gives a mistake its line, unless it is the flags' doing.
    pub fn locate(&self, file: Option<&ConfigFile>, error: anyhow::Error) -> anyhow::Error {
        let (Some(file), Some(mistake)) = (file, error.downcast_ref::<Mistake>()) else {
            return error;
        };
        let sound_alone = file.policy(&self.interface, self.direction()).is_ok_and(|policy| {
            Schedule::new(policy, &LinkFacts::default(), self.direction()).is_ok()
        });
        if sound_alone && self.flags != Policy::default() {
            error
        } else {
            file.locate(&self.interface, self.direction(), mistake)
        }
    }

    pub fn report(&self, applied: &Applied) -> Result<()> {
        let Applied { schedule, backend, reason, removed } = applied;
        let pace = match schedule.rate {
            Some(rate) if schedule.settings.shaped => format!("at {}", human::rate(rate)),
            Some(rate) => format!("at the device's {}", human::rate(rate)),
            None => "at the device's own speed".into(),
        };
        let what = match reason {
            Some(reason) => {
                format!("scheduling {pace} with the {} back end: {reason}", backend.name())
            }
            None => format!("changed, and scheduling {pace}"),
        };
        terminal::warn(&schedule.warnings);
        let title = format!("{} {}", human::printable(&self.interface), self.direction());
        let removals: String =
            removed.iter().map(|it| format!("{title}: removed {it}\n")).collect();
        terminal::answer(&format!("{removals}{title}: {what}\n{}", schedule.table()))
    }
}

/// Lets go of the lock before printing, which may block.
pub fn close(mut manager: Manager) {
    let warnings = std::mem::take(&mut manager.warnings);
    drop(manager);
    terminal::warn(warnings);
}
