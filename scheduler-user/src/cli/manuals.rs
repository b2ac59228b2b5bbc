//! `fsb manuals`, a hidden command that writes the man pages and completions for a package.

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// What becomes /usr/share
    share: PathBuf,
}

/// Where each shell looks, under /usr/share.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "fsb"),
    (Shell::Fish, "fish/vendor_completions.d", "fsb.fish"),
    (Shell::Zsh, "zsh/vendor-completions", "_fsb"),
];

const NOTES: &str = "The exit status is 0 when done, 1 on failure and 2 on wrong usage.\n\n\
    The service reads /etc/fsb/fsb.yaml. There is an example in /usr/share/fsb/example.yaml, \
    and the full manual is in /usr/share/doc/fsb.";

pub fn run(Args { share }: &Args) -> Result<()> {
    let write = || {
        let folder = |name| std::fs::create_dir_all(share.join(name)).map(|()| share.join(name));
        clap_mangen::generate_to(public_commands().after_long_help(NOTES), folder("man/man1")?)?;
        COMPLETIONS.into_iter().try_for_each(|(shell, place, name)| {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut public_commands(), "fsb", &mut script);
            std::fs::write(folder(place)?.join(name), script)
        })
    };
    write().with_context(|| format!("cannot write under {}", share.display()))
}

/// The completion generators would offer hidden commands too.
fn public_commands() -> clap::Command {
    let all = super::Command::command();
    clap::Command::new("fsb")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .subcommand_required(true)
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()).cloned())
}
