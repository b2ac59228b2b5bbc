//! The configuration file.

use super::text::serde_as_text;
use super::{Mistake, Policy, nearest, yaml};
use crate::human::printable;
use crate::kernel::netlink::MAX_NAME_BYTES;
use anyhow::{Context, Result, anyhow, bail};
use scheduler_common::layout::Direction;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use std::collections::BTreeMap;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::{fmt, fs::File, str::FromStr};

const DEFAULT_METRICS: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 9473);

/// A file that is well formed. Whether its settings can work depends on the links they meet.
#[derive(Debug)]
pub struct ConfigFile {
    path: PathBuf,
    text: String,
    pub metrics: Metrics,
    /// By interface name and direction.
    pub policies: BTreeMap<(String, Direction), Policy>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(yaml::MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(path, &bytes)
    }

    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        if bytes.len() > yaml::MAX_BYTES {
            bail!(
                "{} is larger than 1 MiB; check that it is the configuration file",
                path.display()
            );
        }
        let located = |error: yaml::Error| located(path, error.line, &error.message);
        let text = yaml::decode(bytes).map_err(located)?;
        let Some(document) = yaml::parse::<Option<Document>>(&text).map_err(located)? else {
            bail!("{} is empty; list what to schedule under `interfaces:`", path.display());
        };
        let mut policies = BTreeMap::new();
        for (name, interface) in document.interfaces.unwrap_or_default().0 {
            if interface.egress.is_none() && interface.ingress.is_none() {
                let line = yaml::line_of(&text, &["interfaces".into(), name.as_str().into()]);
                return Err(self::located(
                    path,
                    line,
                    &format!("{name} has no settings; give it `egress:` or `ingress:`"),
                ));
            }
            for (direction, policy) in
                [(Direction::EGRESS, interface.egress), (Direction::INGRESS, interface.ingress)]
            {
                policies.extend(policy.map(|policy| ((name.clone(), direction), policy)));
            }
        }
        let metrics = document.metrics.unwrap_or(Metrics(Some(DEFAULT_METRICS)));
        Ok(Self { path: path.into(), text, metrics, policies })
    }

    pub fn policy(&self, device: &str, direction: Direction) -> Result<&Policy> {
        self.policies.get(&(device.into(), direction)).ok_or_else(|| {
            let file = self.path.display();
            match nearest(device, self.policies.keys().map(|(name, _)| name.as_str())) {
                Some(name) if name == device => {
                    let flag = if direction == Direction::EGRESS {
                        "pass --ingress"
                    } else {
                        "leave out --ingress"
                    };
                    anyhow!("{file} has no `{direction}:` for {device}; add it, or {flag}")
                }
                Some(name) => anyhow!("{file} does not list {device}; did you mean `{name}`?"),
                None => anyhow!("{file} does not list {device}; add it under `interfaces:`"),
            }
        })
    }

    /// A mistake in one of this file's policies, with its line.
    pub fn locate(&self, device: &str, direction: Direction, mistake: &Mistake) -> anyhow::Error {
        let mistake = mistake.clone().under(direction.name()).under(device).under("interfaces");
        located(
            &self.path,
            yaml::line_of(&self.text, &mistake.path),
            &format!("{device} {direction}: {mistake}"),
        )
    }
}

fn located(path: &Path, line: Option<usize>, message: &str) -> anyhow::Error {
    let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
    anyhow!("{}{line}: {}", path.display(), printable(message))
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

/// Unlike a plain map, refuses a name that is given twice.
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
            if self.0.contains_key(&name) {
                return Err(de::Error::custom(format!(
                    "{name} is listed twice; join its settings in one entry"
                )));
            }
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
