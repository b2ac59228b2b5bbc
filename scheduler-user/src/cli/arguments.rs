//! Reads the command line, and meets people half way who write it as they would for `tc`.

use crate::config::meanings::{self, as_flags};
use crate::config::{doubts, is_link_keyword, nearest};
use crate::human::{is_printable, printable};
use crate::terminal::{self, printable_lines};
use clap::Parser;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use std::ffi::OsString;

/// Ends the process on wrong usage, or once it has printed the help.
pub fn parse<T: Parser>() -> T {
    let words: Vec<OsString> = std::env::args_os().collect();
    let attempt = |words: &[OsString]| doubts::collect(|| T::try_parse_from(words));
    // As it stands first, since an interface may be named like a keyword.
    let (parsed, doubts) = match attempt(&words) {
        (Err(_), _) => attempt(&join_link_keywords(&words)),
        sound => sound,
    };
    let mut error = match parsed {
        Ok(command) => {
            terminal::warn(doubts);
            return command;
        }
        Err(error) => error,
    };
    if error.kind() == ErrorKind::UnknownArgument {
        advise(&mut error, &T::command(), &words);
    }
    let message = error.render().to_string();
    let reworded = match error.kind() {
        ErrorKind::ValueValidation => as_flags(&message),
        _ => message.clone(),
    };
    // clap quotes a wrong word as it is, among its own colours.
    let is_odd = |word: &OsString| !word.to_string_lossy().chars().all(is_printable);
    if error.use_stderr() && (reworded != message || words.iter().any(is_odd)) {
        eprint!("{}", printable_lines(&reworded));
        std::process::exit(error.exit_code());
    }
    error.exit()
}

/// Makes one value of `--link pppoe-ptm ether-vlan`.
fn join_link_keywords(words: &[OsString]) -> Vec<OsString> {
    let (mut joined, mut in_link) = (Vec::<OsString>::new(), false);
    for word in words {
        let text = word.to_string_lossy().to_ascii_lowercase();
        let continues = in_link && (is_link_keyword(&text) || text.parse::<i16>().is_ok());
        in_link = continues
            || text.starts_with("--link=")
            || joined.last().is_some_and(|last| last == "--link");
        match joined.last_mut().filter(|_| continues) {
            Some(value) => value.push(format!(" {text}")),
            None => joined.push(word.clone()),
        }
    }
    joined
}

/// Replaces clap's guess at an unknown argument, which goes by its looks alone.
fn advise(error: &mut clap::Error, mut command: &clap::Command, words: &[OsString]) {
    let Some(ContextValue::String(wrong)) = error.get(ContextKind::InvalidArg).cloned() else {
        return;
    };
    let words: Vec<_> = words.iter().flat_map(|word| word.to_str()).collect();
    for word in &words {
        command = command.find_subcommand(word).unwrap_or(command);
    }
    let flags: Vec<_> = command.get_arguments().filter_map(clap::Arg::get_long).collect();
    let name = wrong.trim_start_matches('-');
    if flags.is_empty() || !name.starts_with(char::is_alphabetic) {
        return;
    }
    let mut parts = words.iter().flat_map(|word| word.split('='));
    let value = parts.find(|part| *part == wrong).and_then(|_| parts.next());
    let value = value.filter(|value| !value.starts_with("--"));
    let names_our_flags = |advice: &String| {
        let named = advice.split("`--").skip(1).filter_map(|rest| rest.split([' ', '`']).next());
        flags.contains(&"link") && named.into_iter().all(|flag| flags.contains(&flag))
    };
    let advice = match name {
        _ if flags.contains(&name) => Some(format!("write `--{name}`, with its two dashes")),
        "egress" if flags.contains(&"ingress") => Some("outgoing traffic is the default".into()),
        "dev" | "interface" | "iface" if flags.contains(&"device") => {
            Some("write `--device`".into())
        }
        "dev" | "interface" | "iface" => Some("an interface's name stands alone".into()),
        _ => meanings::of_setting(name, value).map(|it| as_flags(&it)).filter(names_our_flags),
    };
    let guess = || nearest(name, flags.iter().copied()).map(|it| format!("did you mean `--{it}`?"));
    let tips = advice.or_else(guess).map(|tip| printable(&tip).into());
    error.remove(ContextKind::SuggestedArg);
    // Its usage line would show the flag that it guessed.
    error.remove(ContextKind::Usage);
    error.insert(ContextKind::Suggested, ContextValue::StyledStrs(Vec::from_iter(tips)));
}
