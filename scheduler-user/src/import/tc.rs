//! `tc` commands, alone or in a script, and what `tc qdisc show` and `tc filter show` print.

use super::cake::{Cake, c_number};
use super::shell::Script;
use super::{Filter, Findings, Reach, Shaper};
use crate::config::Remark;
use crate::kernel::netlink::Restored;
use std::collections::HashMap;

const CAKES: [&str; 2] = ["cake", "cake_mq"];
/// All of CAKE's options together take far fewer bytes than this.
const LONGEST_LISTING: usize = 1000;
/// Comparing commands takes time with the square of their number.
const MOST_CHOICES: usize = 256;
const READ_RUNNING: &str = "`fsb import` with no file reads what really runs";
const OTHER_SHAPERS: [&str; 3] = ["htb", "hfsc", "tbf"];

/// Whether `script` has a CAKE qdisc.
pub fn read(script: &Script, findings: &mut Findings) -> Result<bool, Remark> {
    let mut reader = Reader::default();
    for command in &script.commands {
        // Quotes do not group here, since options often come in a variable or through `sh -c`.
        let words: Vec<_> = command.words.iter().flat_map(|word| word.split_whitespace()).collect();
        if is_printed(&words) {
            let is_cake = after_object(&words, "qdisc")
                .is_some_and(|rest| rest.iter().any(|it| CAKES.contains(it)));
            let text = format!(
                "line {} only prints a tc command, so it is left out; {READ_RUNNING}",
                command.line
            );
            reader.found.warnings.extend(is_cake.then_some(text));
            continue;
        }
        (reader.line, reader.arm) = (command.line, command.arm);
        reader.read(&words).map_err(|message| Remark::at(command.line, message))?;
    }
    let Reader { mut found, choices, .. } = reader;
    found.warnings.extend(doubt_of(&choices));
    if found.shapers.is_empty() {
        findings.warnings.extend(found.warnings);
        return Ok(false);
    }
    let mut doubtful =
        Vec::from_iter(script.uncertain.iter().filter(|it| script.used.contains(*it)));
    doubtful.dedup();
    findings.warnings.extend(doubtful.into_iter().map(|name| {
        format!("${name} depends on a condition; each command is read with the value just above it")
    }));
    findings.shapers.extend(found.shapers);
    findings.filters.extend(found.filters);
    findings.hooked.extend(found.hooked);
    findings.warnings.extend(found.warnings);
    Ok(true)
}

/// Whether the command is `echo` or the like, after any keyword or a pattern of `case`.
fn is_printed(words: &[&str]) -> bool {
    let is_lead =
        |word: &&&str| ["then", "else", "do", "{", "sudo"].contains(word) || word.ends_with(')');
    words.iter().find(|it| !is_lead(it)).is_some_and(|it| ["echo", "printf", "logger"].contains(it))
}

/// A command that sets up CAKE.
struct Choice {
    line: usize,
    arm: Option<usize>,
    place: QdiscId,
    options: String,
}

/// The warning, if a condition chooses among the commands.
fn doubt_of(choices: &[Choice]) -> Option<String> {
    let guarded = choices.iter().find(|it| it.arm.is_some())?;
    let is_rival = |it: &&Choice| {
        let is_repeated = choices.iter().any(|other| {
            other.arm == guarded.arm && (&other.place, &other.options) == (&it.place, &it.options)
        });
        it.arm != guarded.arm && (it.arm.is_some() || it.place == guarded.place) && !is_repeated
    };
    let rival = choices.iter().take(MOST_CHOICES).find(is_rival)?;
    Some(format!(
        "a condition chooses between the shapers on lines {} and {}, and the last for each interface is imported; {READ_RUNNING}",
        guarded.line.min(rival.line),
        guarded.line.max(rival.line)
    ))
}

/// Reads a command after root's prompt, which looks like a comment, or options on their own.
pub fn read_fragments(text: &str, findings: &mut Findings) -> Result<bool, Remark> {
    let command = |line: &str| {
        let rest = line.trim_start().strip_prefix("# ").filter(|rest| rest.starts_with("tc "));
        let options = line.trim_start().strip_prefix("cake ").unwrap_or(line);
        match rest {
            Some(rest) => format!("{rest}\n"),
            None if is_only_options(options) => format!("qdisc replace root cake {options}\n"),
            None => format!("{line}\n"),
        }
    };
    let commands: String = text.lines().map(command).collect();
    // The first reading has given any warnings about other qdiscs.
    let before = findings.warnings.len();
    let found = read(&Script::read(&commands), findings)?;
    if !found {
        findings.warnings.truncate(before);
    }
    Ok(found)
}

fn is_only_options(line: &str) -> bool {
    let is_value = |word: &str| word.contains(|c: char| c.is_ascii_digit());
    let mut words = line.split_whitespace();
    words.next().is_some_and(Cake::knows) && words.all(|word| is_value(word) || Cake::knows(word))
}

/// What comes between `qdisc` and a kind's own options.
#[derive(Default)]
struct Head<'a> {
    device: Option<&'a str>,
    parent: Option<&'a str>,
    size_table: Vec<&'a str>,
}

impl<'a> Head<'a> {
    /// Returns the words that are left too.
    fn read(mut words: &'a [&'a str]) -> (Self, &'a [&'a str]) {
        let (mut head, mut in_table) = (Self::default(), false);
        loop {
            let length = match *words {
                ["root" | "offloaded", ..] => 1,
                ["handle" | "refcnt", _, ..] => 2,
                ["est" | "estimator", _, _, ..] => 3,
                ["dev", device, ..] => {
                    head.device = Some(device);
                    2
                }
                ["parent", parent, ..] => {
                    head.parent = Some(parent).filter(|&parent| parent != "root");
                    2
                }
                ["stab", ..] => {
                    in_table = true;
                    1
                }
                [key @ ("mtu" | "tsize" | "mpu" | "overhead" | "linklayer"), value, ..]
                    if in_table =>
                {
                    head.size_table.extend([key, value]);
                    2
                }
                _ => return (head, words),
            };
            words = &words[length..];
        }
    }
}

/// A qdisc's device, its parent, and in a listing its handle.
type QdiscId = [Option<String>; 3];

#[derive(Default)]
struct Reader {
    found: Findings,
    /// The index of the shaper that is in each place now.
    places: HashMap<QdiscId, usize>,
    /// The device of the last `show` command, whose answer does not repeat it.
    asked: Option<String>,
    /// The shaper of the line before, and the options so far, if that line was of a listing.
    listed: Option<(usize, String)>,
    /// Where the command in hand stands in its script.
    line: usize,
    arm: Option<usize>,
    choices: Vec<Choice>,
    /// What the filter that a listing is showing matches.
    listed_reach: Reach,
}

impl Reader {
    fn read(&mut self, words: &[&str]) -> Result<(), String> {
        let listed = self.listed.take();
        if let Some(rest) = after_object(words, "qdisc") {
            return self.read_qdisc(rest);
        }
        if let Some(rest) = after_object(words, "filter") {
            return self.read_filter(rest);
        }
        if matches!(words, ["match", key, ..] if !key.ends_with("/00000000")) {
            self.listed_reach = Reach::Part;
        }
        if let Some(at) =
            words.windows(4).position(|it| it == ["(Egress", "Redirect", "to", "device"])
        {
            let target = words.get(at + 4).map(|name| name.trim_end_matches(')').into());
            let (device, restores) = (self.asked.clone(), Vec::new());
            self.found.filters.push(Filter {
                device,
                incoming: true,
                redirects_to: target,
                reach: self.listed_reach,
                restores,
            });
        }
        let (Some((index, options)), Some(&first)) = (listed, words.first()) else { return Ok(()) };
        // `tc -d` gives a size table a line of its own, and a terminal may have wrapped the options.
        let (line, last) = (words.join(" "), options.rsplit(' ').next().unwrap_or_default());
        if first == "linklayer" || first == "overhead" && options.contains("overhead") {
            self.found.shapers[index].cake.set_size_table(&line)
        } else if options.len() < LONGEST_LISTING
            && (is_only_options(&line) || Cake::TAKE_A_VALUE.contains(&last))
        {
            self.list(index, format!("{options} {line}"))
        } else {
            Ok(())
        }
    }

    fn list(&mut self, index: usize, options: String) -> Result<(), String> {
        let cake = &mut self.found.shapers[index].cake;
        *cake = Cake::default();
        // A wrapped line may end between a keyword and its value.
        let whole = Cake::TAKE_A_VALUE.iter().find_map(|keyword| options.strip_suffix(keyword));
        cake.apply(whole.unwrap_or(&options))?;
        self.listed = Some((index, options));
        Ok(())
    }

    fn read_qdisc(&mut self, words: &[&str]) -> Result<(), String> {
        if let [kind, handle, rest @ ..] = words
            && handle.ends_with(':')
        {
            let (head, options) = Head::read(rest);
            let device = head.device.map(String::from).or(self.asked.clone());
            let place = [device, head.parent.map(Into::into), Some((*handle).into())];
            let Some(index) = self.shaper_at(place, kind) else { return Ok(()) };
            return self.list(index, options.join(" "));
        }
        let Some((verb, rest)) = words.split_first().filter(|(verb, _)| is_change(verb)) else {
            self.asked = value_of("dev", words).map(Into::into);
            return Ok(());
        };
        let (head, rest) = Head::read(rest);
        let place = [head.device.map(Into::into), head.parent.map(Into::into), None];
        if "delete".starts_with(verb) {
            // A script's `stop` part may come last, so what it would delete is still imported.
            if rest.first().is_none_or(|kind| CAKES.contains(kind)) {
                self.places.remove(&place);
            }
            return Ok(());
        }
        let Some((kind, options)) = rest.split_first() else { return Ok(()) };
        if "add".starts_with(verb) && CAKES.contains(kind) {
            self.places.remove(&place);
        }
        let Some(index) = self.shaper_at(place.clone(), kind) else { return Ok(()) };
        let cake = &mut self.found.shapers[index].cake;
        let earlier = self.choices.iter().rfind(|it| it.place == place).and_then(|it| it.arm);
        if earlier.is_some()
            && self.arm.is_some()
            && earlier != self.arm
            && !"change".starts_with(verb)
        {
            *cake = Cake::default();
        }
        self.choices.push(Choice {
            line: self.line,
            arm: self.arm,
            place,
            options: options.join(" "),
        });
        if !head.size_table.is_empty() {
            cake.set_size_table(&head.size_table.join(" "))?;
        }
        cake.apply(&options.join(" "))
    }

    /// The index of the shaper there, which is new if there was none. `None` unless `kind` is CAKE.
    fn shaper_at(&mut self, place: QdiscId, kind: &str) -> Option<usize> {
        let [device, parent, _] = place.clone();
        if ["ingress", "clsact"].contains(&kind) {
            self.found.hooked.extend(device);
            return None;
        }
        if !CAKES.contains(&kind.to_ascii_lowercase().as_str()) {
            self.found.warnings.extend(other_shaper(kind, device.as_deref()));
            return None;
        }
        let shapers = &mut self.found.shapers;
        Some(*self.places.entry(place).or_insert_with(|| {
            shapers.push(Shaper { device, is_leaf: parent.is_some(), ..Shaper::default() });
            shapers.len() - 1
        }))
    }

    fn read_filter(&mut self, words: &[&str]) -> Result<(), String> {
        let device = value_of("dev", words).map(String::from);
        match words.first() {
            Some(verb) if "delete".starts_with(verb) => return Ok(()),
            Some(verb) if is_change(verb) => {}
            // The lines of a listing start with `filter` too, and name no device.
            _ => {
                self.asked = device.or(self.asked.take());
                self.listed_reach = reach(words);
                return Ok(());
            }
        }
        let action = words.iter().position(|&word| word == "action").unwrap_or(words.len());
        let (head, actions) = words.split_at(action);
        let parent = value_of("parent", head).unwrap_or_default().to_ascii_lowercase();
        let redirect = actions.iter().position(|&word| word == "redirect");
        self.found.filters.push(Filter {
            device,
            incoming: head.contains(&"ingress")
                || parent.starts_with("ffff:") && parent != "ffff:fff3",
            reach: reach(head),
            redirects_to: redirect.and_then(|at| value_of("dev", &actions[at..])).map(Into::into),
            restores: actions.split(|&word| word == "action").filter_map(restores).collect(),
        });
        Ok(())
    }
}

/// What a filter matches, by its words before any action.
fn reach(head: &[&str]) -> Reach {
    let matches_any = |at: usize| match head[at + 1..] {
        [_, _, "0" | "0x0" | "0x00000000", ..] if head[at + 1].starts_with('u') => true,
        [_, _, "0.0.0.0/0" | "0/0" | "::/0" | "any", ..] => true,
        _ => false,
    };
    let selects = (0..head.len()).any(|at| head[at] == "match" && !matches_any(at));
    let is_plain = ["u32", "matchall", "basic"].iter().any(|it| head.contains(it))
        || head.last() == Some(&"flower");
    match value_of("protocol", head).unwrap_or("all") {
        _ if selects || !is_plain => Reach::Part,
        "all" => Reach::All,
        "ip" => Reach::Ipv4,
        "ipv6" => Reach::Ipv6,
        _ => Reach::Part,
    }
}

/// The warning for a qdisc of this kind, if it is a shaper.
pub fn other_shaper(kind: &str, device: Option<&str>) -> Option<String> {
    let place = device.map(|device| format!(" on {device}")).unwrap_or_default();
    OTHER_SHAPERS.contains(&kind).then(|| {
        format!(
            "the {kind} qdisc{place} does not carry over; if sqm-scripts made it, import that file"
        )
    })
}

/// The arguments that follow `object`, which after `tc` may be cut short. They end at a redirection.
fn after_object<'a>(words: &'a [&'a str], object: &str) -> Option<&'a [&'a str]> {
    let follows_tc = |at: usize| words[..at].iter().rfind(|word| !word.starts_with('-'));
    let is_object = |&at: &usize| {
        let is_tc = |word: &&str| word.to_ascii_lowercase().ends_with("tc");
        words[at] == object || object.starts_with(words[at]) && follows_tc(at).is_some_and(is_tc)
    };
    let rest = &words[(0..words.len()).find(is_object)? + 1..];
    rest.split(|word| word.contains(['>', '<']) || *word == "}").next()
}

fn is_change(verb: &str) -> bool {
    ["add", "replace", "change", "delete"].iter().any(|whole| whole.starts_with(verb))
}

fn value_of<'a>(key: &str, words: &[&'a str]) -> Option<&'a str> {
    words.windows(2).find(|pair| pair[0] == key).map(|pair| pair[1])
}

/// What one action copies from a packet's connection.
fn restores(action: &[&str]) -> Option<Restored> {
    let mask = |key: &str, distance: usize| {
        let at = action.iter().position(|&word| word == key)?;
        c_number(action.get(at + distance)?).ok()
    };
    match *action.first()? {
        "connmark" => Some(Restored { mark: u32::MAX, ..Restored::default() }),
        "ctinfo" => Some(Restored {
            mark: mask("cpmark", 1).unwrap_or(if action.contains(&"cpmark") {
                u32::MAX
            } else {
                0
            }),
            dscp: mask("dscp", 1).unwrap_or_default(),
            state: mask("dscp", 2).unwrap_or_default(),
        }),
        _ => None,
    }
}
