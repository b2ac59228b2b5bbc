//! As much of the shell's syntax as settings and start-up scripts use. Nothing is run.
//!
//! It reads line by line and forgives all, so that prose around a pasted command does no harm.
//! What it cannot work out, such as `$(command)`, stays in its word as it was written.

use std::collections::{HashMap, HashSet};
use std::iter::Peekable;
use std::str::Chars;

/// The bytes that variables may expand to in all.
const MAX_EXPANDED: usize = 1 << 20;
/// The lines that a quoted value may run over.
const MAX_QUOTED_LINES: usize = 20;

/// The defaults that may stand one within the other.
const MAX_NESTING: usize = 8;

pub struct Command {
    pub line: usize,
    pub words: Vec<String>,
    /// Tells one arm of an `if`, a `case` or the like from another. `None` if no condition guards it.
    pub arm: Option<usize>,
}

#[derive(Clone)]
pub struct Variable {
    pub line: usize,
    pub value: String,
}

#[derive(Default)]
pub struct Script {
    pub commands: Vec<Command>,
    /// The variables, with their last values.
    pub variables: HashMap<String, Variable>,
    /// The variables that something refers to.
    pub used: HashSet<String>,
    /// The variables that were given a new value after an `if` or the like, which is not followed.
    pub uncertain: Vec<String>,
    branches: bool,
    /// The arms that the next command is in, outermost first.
    arms: Vec<usize>,
    /// Whether the command before ended in `&&` or `||`, or in the `;;` of a `case`.
    is_guarded: bool,
    ends_arm: bool,
    expanded: usize,
}

impl Script {
    pub fn read(text: &str) -> Self {
        let (mut script, lines) = (Self::default(), Vec::from_iter(text.lines()));
        let mut next = 0;
        while next < lines.len() {
            let (number, count) = (next + 1, lines_of_command(&lines[next..]));
            let parts = lines[next..next + count].iter().map(|line| line.trim_end());
            let line: String = parts
                .map(|line| {
                    line.strip_suffix('\\').map_or_else(|| format!("{line} "), String::from)
                })
                .collect();
            let mut characters = line.trim_end().chars().peekable();
            while characters.peek().is_some() {
                let guards =
                    (std::mem::take(&mut script.is_guarded), std::mem::take(&mut script.ends_arm));
                let words = script.read_words(&mut characters);
                let arm = script.follow_arms(&words, guards);
                script.add(Command { line: number, words, arm });
            }
            next += count;
        }
        script
    }

    /// Up to the end of one command.
    fn read_words(&mut self, characters: &mut Peekable<Chars>) -> Vec<String> {
        let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
        while let Some(character) = characters.next() {
            let text = match (character, quote) {
                (_, Some(open)) if character == open => {
                    quote = None;
                    continue;
                }
                (_, Some('\'')) => character.into(),
                ('\'' | '"', None) => {
                    quote = Some(character);
                    String::new()
                }
                ('\\', _) => String::from_iter(characters.next()),
                ('$', _) => self.expand(characters),
                ('#', None) if word.is_none() => {
                    characters.for_each(drop);
                    break;
                }
                (';' | '&' | '|', None) => {
                    if characters.next_if_eq(&character).is_some() {
                        (self.ends_arm, self.is_guarded) = (character == ';', character != ';');
                    }
                    break;
                }
                (_, None) if character.is_whitespace() => {
                    words.extend(word.take());
                    continue;
                }
                _ => character.into(),
            };
            *word.get_or_insert_default() += &text;
        }
        words.extend(word);
        words
    }

    /// Reads what follows a `$`.
    fn expand(&mut self, characters: &mut Peekable<Chars>) -> String {
        let inside: String = match characters.next_if_eq(&'{') {
            Some(_) => {
                let mut depth = 1;
                let is_inside = |&c: &char| {
                    depth += i32::from(c == '{') - i32::from(c == '}');
                    depth != 0
                };
                characters.take_while(is_inside).collect()
            }
            None => std::iter::from_fn(|| characters.next_if(|&c| is_of_name(c))).collect(),
        };
        let (name, rest) = inside.split_at(inside.find(|c| !is_of_name(c)).unwrap_or(inside.len()));
        let fallback = [":-", ":=", "-", "="].iter().find_map(|mark| rest.strip_prefix(mark));
        if fallback.is_none() && !rest.is_empty() || inside.matches('{').count() > MAX_NESTING {
            return format!("${{{inside}}}");
        }
        let fallback = fallback.map(|text| self.read_words(&mut text.chars().peekable()).join(" "));
        let fallback = fallback.as_deref();
        self.used.insert(name.into());
        let stated = self.variables.get(name).map(|variable| &*variable.value);
        let value = stated.filter(|value| !value.is_empty()).or(fallback).or(stated);
        self.expanded += value.map_or(0, str::len);
        value
            .filter(|_| self.expanded <= MAX_EXPANDED)
            .map_or_else(|| format!("${name}"), Into::into)
    }

    /// The arm that a command is in, given whether `&&` or `||`, and whether `;;`, came before it.
    fn follow_arms(
        &mut self,
        words: &[String],
        (is_guarded, ends_arm): (bool, bool),
    ) -> Option<usize> {
        let (first, fresh) =
            (words.iter().find(|it| *it != "then").map_or("", String::as_str), self.commands.len());
        if (ends_arm || ["elif", "else"].contains(&first))
            && let Some(arm) = self.arms.last_mut()
        {
            *arm = fresh;
        }
        match first {
            "if" | "case" => self.arms.push(fresh),
            "fi" | "esac" => drop(self.arms.pop()),
            _ => {}
        }
        // `tc ... && tc ...` only stops at a failure.
        let follows_tc = self
            .commands
            .last()
            .is_some_and(|it| it.words.iter().any(|word| word == "tc" || word == "ip"));
        let is_after_test = is_guarded
            && (!follows_tc
                || self.commands.last().is_some_and(|it| it.arm > self.arms.last().copied()));
        if is_after_test { Some(fresh) } else { self.arms.last().copied() }
    }

    fn add(&mut self, command: Command) {
        let Command { line, ref words, .. } = command;
        let Some(first) = words.first() else { return };
        self.branches |= ["if", "case", "[", "[[", "test"].contains(&first.as_str());
        let is_prefix = |word: &&String| {
            ["export", "local", "readonly", "declare", "then", "else"].contains(&word.as_str())
        };
        let rest = &words[words.iter().take_while(is_prefix).count()..];
        let joined = rest.join(" ");
        // systemd reads such files too, and takes spaces around the `=` and in the value.
        let assignments = rest.iter().map(|word| assignment(word)).collect::<Option<Vec<_>>>();
        for (name, value) in assignments.unwrap_or_else(|| Vec::from_iter(assignment(&joined))) {
            let old = self.variables.insert(name.into(), Variable { line, value: value.into() });
            if self.branches && old.is_some_and(|old| old.value != value) {
                self.uncertain.push(name.into());
            }
        }
        self.commands.push(command);
    }
}

fn is_of_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

fn assignment(text: &str) -> Option<(&str, &str)> {
    let (name, value) =
        text.split_once('=').map(|(name, value)| (name.trim_end(), value.trim()))?;
    (!name.is_empty() && name.chars().all(is_of_name)).then_some((name, value))
}

/// How many of `lines` the first command runs over, by backslashes or by a value in quotes.
fn lines_of_command(lines: &[&str]) -> usize {
    let first = lines[0].trim_start();
    if first.starts_with('#') {
        return 1;
    }
    let opens_quote = first.contains("=\"") && first.matches('"').count() == 1;
    let closing = lines.iter().take(MAX_QUOTED_LINES).skip(1).position(|line| line.contains('"'));
    match closing.filter(|_| opens_quote) {
        Some(further) => further + 2,
        None => {
            lines.len().min(1 + lines.iter().take_while(|it| it.trim_end().ends_with('\\')).count())
        }
    }
}
