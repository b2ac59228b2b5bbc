//! The configuration file.

use super::mistake::Step;
use super::text::serde_as_text;
use super::yaml::{self, Doubt, Node};
use super::{Mistake, Policy, Remark, encoding, nearest, patterns};
use crate::kernel::netlink::MAX_NAME_BYTES;
use anyhow::{Result, anyhow, bail};
use scheduler_common::layout::Direction;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::{fmt, str::FromStr};

const DEFAULT_METRICS: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 9473);

/// A file that is well formed. Whether its settings can work depends on the links they meet.
#[derive(Debug)]
pub struct ConfigFile {
    /// What messages call it.
    pub title: String,
    root: Node,
    doubts: Vec<Doubt>,
    pub metrics: Metrics,
    /// The settings of each interface name or pattern, in each direction.
    pub policies: BTreeMap<(String, Direction), Policy>,
}

impl ConfigFile {
    /// `-` is standard input.
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(path, &encoding::read(path)?)
    }

    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        let title = encoding::title(path);
        encoding::check_size(&title, bytes)?;
        let text = encoding::decode(bytes).map_err(|error| anyhow!(error.in_file(&title)))?;
        let located = |error: Remark| match is_another_shapers(&text) {
            true => anyhow!("{title} has another shaper's settings; `fsb import` converts them"),
            false => anyhow!(error.in_file(&title)),
        };
        let Some(root) = Node::parse(&text).map_err(located)? else {
            bail!("{title} is empty; list what to schedule under `interfaces:`");
        };
        let (document, doubts) = yaml::read::<Document>(&root).map_err(located)?;
        let mut policies = BTreeMap::new();
        for (name, interface) in document.interfaces.unwrap_or_default().0 {
            if interface.egress.is_none() && interface.ingress.is_none() {
                let line = root.line_of(&["interfaces".into(), name.as_str().into()]);
                let message = format!("{name} has no settings; give it `egress:` or `ingress:`");
                return Err(located(Remark::at(line, message)));
            }
            for (direction, policy) in
                [(Direction::EGRESS, interface.egress), (Direction::INGRESS, interface.ingress)]
            {
                policies.extend(policy.map(|policy| ((name.clone(), direction), policy)));
            }
        }
        let metrics = document.metrics.unwrap_or(Metrics(Some(DEFAULT_METRICS)));
        Ok(Self { title, root, doubts, metrics, policies })
    }

    /// One for each value that is accepted, but probably does not mean what its writer thought.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.doubts.iter().map(|doubt| doubt.remark.in_file(&self.title))
    }

    /// The names and patterns, each once for every direction that it has.
    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.policies.keys().map(|(name, _)| name.as_str())
    }

    /// What the file lists `device` as: its own name, or else the best pattern that matches it.
    pub fn listing_of(&self, device: &str) -> Option<&str> {
        let own = self.names().find(|&name| name == device);
        own.or_else(|| patterns::best_pattern(self.names(), device))
    }

    /// As [`Self::listing_of`], but a device that is not listed keeps its own name.
    pub fn entry<'a>(&'a self, device: &'a str) -> &'a str {
        self.listing_of(device).unwrap_or(device)
    }

    /// The [`Self::warnings`] that concern one policy.
    pub fn warnings_for(&self, device: &str, direction: Direction) -> Vec<String> {
        let place = ["interfaces", self.entry(device), direction.name()].map(Step::from);
        let doubts = self.doubts.iter().filter(|doubt| doubt.path.starts_with(&place));
        doubts.map(|doubt| doubt.remark.in_file(&self.title)).collect()
    }

    pub fn policy(&self, device: &str, direction: Direction) -> Result<&Policy> {
        let device = self.entry(device);
        self.policies.get(&(device.into(), direction)).ok_or_else(|| {
            let (file, names) = (&self.title, self.names());
            if names.clone().any(|name| name == device) {
                let fix = if direction == Direction::EGRESS { "pass" } else { "leave out" };
                return anyhow!(
                    "{file} has no `{direction}:` for {device}; add it, or {fix} --ingress"
                );
            }
            match nearest(device, names) {
                Some(name) => anyhow!("{file} does not list {device}; did you mean `{name}`?"),
                None => anyhow!("{file} does not list {device}; add it under `interfaces:`"),
            }
        })
    }

    /// A mistake in one of this file's policies, with its line.
    pub fn locate(&self, device: &str, direction: Direction, mistake: &Mistake) -> anyhow::Error {
        let mistake =
            mistake.clone().under(direction.name()).under(self.entry(device)).under("interfaces");
        let message = format!("{device} {direction}: {mistake}");
        anyhow!(Remark::at(self.root.line_of(&mistake.path), message).in_file(&self.title))
    }
}

fn is_another_shapers(text: &str) -> bool {
    let signs = ["config queue", "UPLINK=", "[CAKE]", "qdisc cake", " cake bandwidth "];
    !text.contains("interfaces:") && signs.iter().any(|sign| text.contains(sign))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "the keys `interfaces:` and `metrics:`")]
struct Document {
    metrics: Option<Metrics>,
    interfaces: Option<Interfaces>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "the keys `egress:` and `ingress:`")]
struct Interface {
    #[serde(default, deserialize_with = "present")]
    egress: Option<Policy>,
    #[serde(default, deserialize_with = "present")]
    ingress: Option<Policy>,
}

/// A direction with nothing under it asks for the defaults.
fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Policy>, D::Error> {
    Ok(Some(Option::deserialize(deserializer)?.unwrap_or_default()))
}

/// Unlike a plain map, checks each name and says what it expects.
#[derive(Default)]
struct Interfaces(BTreeMap<String, Interface>);

impl<'de> Deserialize<'de> for Interfaces {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Interfaces {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("interface names, each with its settings")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(InterfaceName(name)) = entries.next_key()? {
            self.0.insert(name, entries.next_value::<Option<_>>()?.unwrap_or_default());
        }
        Ok(self)
    }
}

struct InterfaceName(String);

impl FromStr for InterfaceName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        if (1..=MAX_NAME_BYTES).contains(&name.len())
            && !name.contains(|c: char| c.is_whitespace() || "/:\0".contains(c))
        {
            return Ok(Self(name.into()));
        }
        Err(format!(
            "`{name}` cannot name an interface; a name has 1 to {MAX_NAME_BYTES} bytes, and no space, `/` or `:`"
        ))
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Where the daemon serves metrics, if anywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metrics(pub Option<SocketAddr>);

impl FromStr for Metrics {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.parse() == Ok(super::Switch::Off) {
            return Ok(Self(None));
        }
        let on_loopback = text.strip_prefix("localhost:").unwrap_or(text).parse().ok();
        let address = on_loopback
            .map(|port| SocketAddr::new(DEFAULT_METRICS.ip(), port))
            .or(text.parse().ok());
        address.map(|address| Self(Some(address))).ok_or_else(|| {
            format!("`{text}` is not an address and port; write it like {DEFAULT_METRICS} or \"[::1]:9473\", or `off`")
        })
    }
}

impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            Some(address) => address.fmt(f),
            None => f.write_str("off"),
        }
    }
}

serde_as_text!(InterfaceName, Metrics);
