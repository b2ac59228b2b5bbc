//! The flags of `attach`, for a replay. They come from `Policy`, so a new setting needs nothing here.

use crate::config::Policy;
use clap::{ArgMatches, Args, Command, FromArgMatches};

/// `simulate` has these for made-up traffic too, some with wider meanings, and reads them itself.
const SHARED: [&str; 7] =
    ["rate", "discipline", "thresholds", "m", "buffers", "jump_after", "jump_probability"];

/// Those of the settings that only a replay has.
#[derive(Clone)]
pub struct SettingFlags(pub Policy);

impl Args for SettingFlags {
    fn augment_args(command: Command) -> Command {
        let of_attach = Policy::augment_args(Command::new("attach"));
        let own =
            of_attach.get_arguments().filter(|flag| !SHARED.contains(&flag.get_id().as_str()));
        command.args(own.map(|flag| {
            let flag = flag.clone().requires("pcap").conflicts_with("load");
            flag.help_heading("Settings for a capture, as for `fsb attach`")
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for SettingFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut matches = matches.clone();
        for id in SHARED {
            matches.try_clear_id(id).expect("simulate has each of the shared flags");
        }
        Policy::from_arg_matches_mut(&mut matches).map(Self)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| *self = flags)
    }
}
