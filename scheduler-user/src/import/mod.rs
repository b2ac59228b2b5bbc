//! Turns the settings of CAKE and sqm-scripts into fsb's.
//!
//! Each format's module finds shapers and puts their options in `tc`'s words, which `cake` alone
//! interprets. `pairing` then works out each shaper's interface and direction.

mod autorate;
mod cake;
mod connections;
mod json;
mod networkd;
mod pairing;
mod qosify;
mod running;
mod shell;
mod sqm;
mod tc;
mod uci;

use crate::attachment::preview::Preview;
use crate::config::{ConfigFile, Policy, Remark, encoding, printing};
use crate::kernel::netlink::Restored;
use crate::schedule::LinkFacts;
use anyhow::{Result, anyhow, bail};
use cake::Cake;
use scheduler_common::layout::Direction;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// What the user says of the input.
#[derive(Clone, Copy, Default)]
pub struct Choice<'a> {
    pub device: Option<&'a str>,
    /// Whether `device` may become the name of the input's only interface.
    pub renames: bool,
    /// Whether a qdisc of unknown direction shapes incoming traffic.
    pub incoming: bool,
}

#[derive(Default)]
struct Shaper {
    /// `None` if the input does not say.
    device: Option<String>,
    /// `None` if `device` is the one that has the qdisc, and so may be an ifb.
    direction: Option<Direction>,
    /// Whether it is under another qdisc.
    is_leaf: bool,
    cake: Cake,
}

/// The packets that a filter matches.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Reach {
    #[default]
    All,
    Ipv4,
    Ipv6,
    Part,
}

/// A tc filter of another shaper's.
struct Filter {
    device: Option<String>,
    /// Whether it is on the device's ingress hook.
    incoming: bool,
    reach: Reach,
    redirects_to: Option<String>,
    restores: Vec<Restored>,
}

/// All that the inputs hold.
#[derive(Default)]
pub struct Findings {
    shapers: Vec<Shaper>,
    filters: Vec<Filter>,
    /// The rates that cake-autorate moves, whichever input has their qdiscs.
    moving_rates: Vec<autorate::MovingRate>,
    /// The devices with an `ingress` or `clsact` qdisc, where a redirect could be.
    hooked: Vec<String>,
    /// Each option that does not carry over, and each guess.
    pub warnings: Vec<String>,
}

impl Findings {
    pub fn read_files(&mut self, paths: &[PathBuf]) -> Result<()> {
        for (path, drop_ins) in networkd::with_drop_ins(paths) {
            let mut bytes = encoding::read(&path)?;
            for drop_in in drop_ins {
                let text = |path: &Path, bytes: &[u8]| {
                    decode(bytes).map_err(|error| anyhow!(error.in_file(&encoding::title(path))))
                };
                bytes = format!(
                    "{}\n{}",
                    text(&path, &bytes)?,
                    text(&drop_in, &encoding::read(&drop_in)?)?
                )
                .into();
            }
            self.read_bytes(&path, &bytes)?;
        }
        Ok(())
    }

    pub fn read_bytes(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        let title = encoding::title(path);
        encoding::check_size(&title, bytes)?;
        let text = decode(bytes).map_err(|error| anyhow!(error.in_file(&title)))?;
        let known = self.read_text(path, &text).map_err(|error| anyhow!(error.in_file(&title)))?;
        if known {
            return Ok(());
        }
        if ConfigFile::parse(path, bytes).is_ok() {
            bail!("{title} has fsb's own settings already; give it to `fsb check` or `--config`");
        }
        self.warnings.push(format!("{title} has no settings of CAKE's or sqm-scripts'"));
        Ok(())
    }

    /// Whether `text` is in a known format. The more particular formats are tried first.
    fn read_text(&mut self, path: &Path, text: &str) -> Result<bool, Remark> {
        let listing = json::as_listing(text)?;
        let text = listing.as_deref().unwrap_or(text);
        let script = shell::Script::read(text);
        Ok(networkd::read(text, self)?
            || qosify::read(&script, self)?
            || autorate::read(&script, self)?
            || uci::read(&script, self)?
            || tc::read(&script, self)?
            || sqm::read_variables(path, &script, self)?
            || tc::read_fragments(text, self)?)
    }

    /// The settings of each interface and direction. `fsb check` accepts them on a plain Ethernet
    /// link.
    pub fn policies(&mut self, choice: Choice) -> Result<BTreeMap<(String, Direction), Policy>> {
        let mut policies = BTreeMap::new();
        autorate::add_missing_shapers(self);
        for placed in pairing::place(self, choice)? {
            let (name, direction, cake) = (placed.interface, placed.direction, placed.cake);
            let mut warn = |text: &str| self.warnings.push(format!("{name} {direction}: {text}"));
            let mut policy = cake.policy().map_err(|text| anyhow!("{name} {direction}: {text}"))?;
            if policy.shaped_rate().is_none() && direction == Direction::INGRESS {
                warn("left out, as it has no bandwidth and incoming traffic needs a `rate`");
                continue;
            }
            cake.losses.iter().for_each(|loss| warn(loss));
            if policy.shaped_rate().is_none() {
                warn("it has no bandwidth; on a kernel without BPF qdiscs fsb needs a `rate`");
            }
            let losses = connections::add_rules(&mut policy, &placed.restored, direction)?;
            losses.iter().for_each(|loss| warn(loss));
            Preview::assuming(LinkFacts::default(), &policy, direction)
                .map_err(|mistake| anyhow!("{name} {direction}: {mistake}"))?;
            policies.insert((name, direction), policy);
        }
        if policies.is_empty() {
            bail!(
                "found no shaper to import; fsb reads the running CAKE qdiscs, /etc/config/sqm, \
                 an *.iface.conf, cake-autorate's and qosify's settings, `tc ... cake` commands, the output of `tc qdisc show`, and the \
                 [CAKE] section of a .network file"
            );
        }
        // What is left to go wrong is an interface's name, which the file's reader checks.
        ConfigFile::parse("the result".as_ref(), printing::to_yaml(&policies).as_bytes())?;
        Ok(policies)
    }
}

/// These formats are ASCII, so another code page can matter only in a comment. Text that has been
/// through a forum or a word processor has curled quotes and spaces of no width.
fn decode(bytes: &[u8]) -> Result<String, Remark> {
    let text = encoding::decode(bytes).or_else(|error| match error.line {
        Some(_) => encoding::decode(String::from_utf8_lossy(bytes).as_bytes()),
        None => Err(error),
    })?;
    let text = text.replace(['\u{2018}', '\u{2019}'], "'").replace(['\u{201c}', '\u{201d}'], "\"");
    Ok(text.replace(['\u{200b}', '\u{feff}'], "").replace(['\u{2011}', '\u{2212}'], "-"))
}

#[cfg(test)]
mod tests;
