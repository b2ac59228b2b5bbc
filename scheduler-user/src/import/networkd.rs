//! The `[CAKE]` section of systemd-networkd's `.network` files.

use super::cake::Cake;
use super::{Findings, Shaper};
use crate::config::{Remark, RoundTrip};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

/// Each key that takes a boolean, and tc's words for yes and no.
const SWITCHES: [(&str, &str, &str); 6] = [
    ("userawpacketsize", "raw", ""),
    ("autorateingress", "autorate-ingress", ""),
    ("nat", "nat", "nonat"),
    ("wash", "wash", "nowash"),
    ("splitgso", "split-gso", "no-split-gso"),
    ("ackfilter", "ack-filter", "no-ack-filter"),
];

struct Setting<'a> {
    line: usize,
    key: &'a str,
    value: String,
}

struct Section<'a> {
    name: &'a str,
    settings: Vec<Setting<'a>>,
}

/// Each file to read, and the drop-ins that continue it: those among `paths`, and those in the folder beside it. A
/// drop-in that is given alone brings the file beside its own folder.
pub fn with_drop_ins(paths: &[PathBuf]) -> Vec<(PathBuf, Vec<PathBuf>)> {
    let is_network = |path: &Path| path.extension().is_some_and(|it| it == "network");
    let owner = |path: &Path| {
        let beside = path
            .parent()
            .filter(|it| it.extension().is_some_and(|it| it == "d"))?
            .with_extension("");
        let given = paths.iter().find(|it| it.file_name() == beside.file_name());
        Some(given.cloned().unwrap_or(beside)).filter(|it| is_network(it) && it.exists())
    };
    let mut files = Vec::<(PathBuf, Vec<PathBuf>)>::new();
    for file in paths.iter().map(|path| owner(path).unwrap_or(path.clone())) {
        let folder =
            std::fs::read_dir(file.with_extension("network.d")).ok().filter(|_| is_network(&file));
        let beside = folder.into_iter().flatten().flatten().map(|entry| entry.path());
        let given = paths.iter().filter(|it| owner(it).as_ref() == Some(&file)).cloned();
        let all = beside.filter(|it| it.extension().is_some_and(|it| it == "conf")).chain(given);
        let by_name = BTreeMap::from_iter(all.map(|it| (it.file_name().map(OsString::from), it)));
        if files.iter().all(|it| it.0 != file) {
            files.push((file, by_name.into_values().collect()));
        }
    }
    files
}

/// Whether `text` has a `[CAKE]` section. It may be several files, each starting with its `[Match]`.
pub fn read(text: &str, findings: &mut Findings) -> Result<bool, Remark> {
    let sections = sections(text);
    let is = |section: &Section, name: &str| section.name.eq_ignore_ascii_case(name);
    let mut matched = sections.iter().find(|section| is(section, "Match"));
    for section in &sections {
        if is(section, "Match") {
            matched = Some(section);
        } else if is(section, "CAKE") {
            let (cake, is_leaf) = read_cake(section)?;
            for device in devices(matched) {
                findings.shapers.push(Shaper {
                    device,
                    direction: None,
                    is_leaf,
                    cake: cake.clone(),
                });
            }
        }
    }
    Ok(sections.iter().any(|section| is(section, "CAKE")))
}

fn sections(text: &str) -> Vec<Section<'_>> {
    let mut sections = Vec::<Section>::new();
    // systemd has no comments after a value, but people write them.
    let uncommented =
        text.lines().map(|line| line.split(['#', ';']).next().unwrap_or_default().trim());
    let mut lines = uncommented.zip(1..);
    while let Some((text, line)) = lines.next() {
        if let Some(name) = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            sections.push(Section { name: name.trim(), settings: Vec::new() });
        } else if let Some((section, (key, value))) = sections.last_mut().zip(text.split_once('='))
        {
            let mut value = value.to_owned();
            while value.ends_with('\\') {
                value.pop();
                value.extend([" ", lines.next().map_or("", |(more, _)| more)]);
            }
            let value = value.trim().trim_matches(['"', '\'']).into();
            section.settings.push(Setting { line, key: key.trim(), value });
        }
    }
    sections
}

/// One that is unknown, unless the section lists plain names.
fn devices(matched: Option<&Section>) -> Vec<Option<String>> {
    let lists =
        matched.iter().flat_map(|it| &it.settings).filter(|it| it.key.eq_ignore_ascii_case("Name"));
    let names = Vec::from_iter(lists.flat_map(|list| list.value.split_whitespace()));
    match names.is_empty() || names.iter().any(|name| name.contains(['*', '?', '[', '!'])) {
        true => vec![None],
        false => names.into_iter().map(|name| Some(name.into())).collect(),
    }
}

/// Returns whether it is under another qdisc too.
fn read_cake(section: &Section) -> Result<(Cake, bool), Remark> {
    let (mut cake, mut is_leaf, mut link) = (Cake::default(), false, Vec::new());
    // The last assignment counts, and an empty one means the default.
    let by_key = section.settings.iter().map(|it| (it.key.to_ascii_lowercase(), it));
    let last = BTreeMap::from_iter(by_key);
    for (lower, Setting { line, key, value }) in
        last.into_iter().filter(|it| !it.1.value.is_empty())
    {
        let wrong = |text| Remark::at(*line, format!("{key}: {text}"));
        match (&*lower, option(&lower, &value.to_ascii_lowercase()).map_err(wrong)?) {
            ("parent", _) => is_leaf = value != "root",
            ("handle", _) => {}
            (_, None) => {
                cake.lose(&format!("{key}={value}"), "it is no key of [CAKE] that fsb knows")
            }
            // These depend on each other, and `raw` must come first.
            ("userawpacketsize", Some(raw)) => link.insert(0, raw),
            ("overheadbytes" | "compensationmode", Some(words)) => {
                Cake::default().apply(&words).map_err(wrong)?;
                link.push(words);
            }
            (_, Some(words)) => cake.apply(&words).map_err(wrong)?,
        }
    }
    cake.apply(&link.join(" ")).map_err(|message| Remark { line: None, message })?;
    Ok((cake, is_leaf))
}

/// tc's words for a setting, or `None` for a key that is not known.
fn option(key: &str, value: &str) -> Result<Option<String>, String> {
    let number = value.trim_end_matches(|c: char| !c.is_ascii_digit());
    let unit = value[number.len()..].trim();
    let size = sum_of_sizes(value);
    Ok(Some(match (key, value) {
        ("bandwidth", _) if size.is_some() => format!("bandwidth {}bit", size.unwrap_or_default()),
        ("bandwidth", _) if unit.contains("bit") => format!("bandwidth {number}{unit}"),
        ("bandwidth", _) => return Err(format!("`{value}` is not a rate; write it like 20M")),
        ("overheadbytes", _) => format!("overhead {value}"),
        ("mpubytes", _) => format!("mpu {value}"),
        ("firewallmark", _) => format!("fwmark {value}"),
        ("rttsec", _) => {
            let time = if unit.is_empty() { format!("{value}s") } else { value.into() };
            format!("rtt {}us", time.parse::<RoundTrip>()?.0.0 / 1000)
        }
        ("compensationmode", "none") => "noatm".into(),
        ("flowisolationmode", "none") => "flowblind".into(),
        ("flowisolationmode", "triple") => "triple-isolate".into(),
        ("flowisolationmode", _) => value.replace("-host", "host"),
        ("compensationmode" | "priorityqueueingpreset", _) => value.into(),
        ("ackfilter", "aggressive") => "ack-filter-aggressive".into(),
        _ => match (SWITCHES.iter().find(|row| row.0 == key), value) {
            (None, _) => return Ok(None),
            (Some(row), "1" | "yes" | "y" | "true" | "t" | "on") => row.1.into(),
            (Some(row), "0" | "no" | "n" | "false" | "f" | "off") => row.2.into(),
            _ => return Err(format!("`{value}` is neither yes nor no")),
        },
    }))
}

/// systemd adds up parts like `20m 500k`, and takes `b` for no factor at all.
fn sum_of_sizes(value: &str) -> Option<u64> {
    let size = |part: &str| {
        let number = part.trim_end_matches(['b', 'k', 'm', 'g', 't']);
        let power = ["", "k", "m", "g", "t"]
            .iter()
            .position(|it| part[number.len()..].trim_end_matches('b') == *it)?;
        let is_sound = part.len() <= number.len() + 1;
        Some(
            number.trim().parse::<f64>().ok().filter(|it| is_sound && *it >= 0.0)?
                * 1000_f64.powi(power as i32),
        )
    };
    value
        .split_inclusive(|c: char| c.is_ascii_alphabetic())
        .map(size)
        .sum::<Option<f64>>()
        .map(|bits| bits.round() as u64)
}
