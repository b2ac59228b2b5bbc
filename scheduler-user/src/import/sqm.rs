//! sqm-scripts: its variables, and the qdiscs that its scripts make of them.

use super::cake::Cake;
use super::shell::{Script, Variable};
use super::{Findings, Shaper, decode};
use crate::config::{Remark, encoding};
use scheduler_common::layout::Direction;
use std::collections::BTreeMap;
use std::path::Path;

const SUFFIX: &str = ".iface.conf";

/// The variables that [`Instance::shaper`] reads, or that shape nothing.
#[rustfmt::skip]
const UNDERSTOOD: [&str; 23] = [
    "ENABLED", "IFACE", "UPLINK", "DOWNLINK", "QDISC", "SCRIPT", "LLAM", "LINKLAYER", "OVERHEAD", "STAB_MPU",
    "IECN", "EECN", "IQDISC_OPTS", "EQDISC_OPTS", "INGRESS_CAKE_OPTS", "EGRESS_CAKE_OPTS",
    "ZERO_DSCP_INGRESS", "ZERO_DSCP", "SQUASH_DSCP", "IGNORE_DSCP_INGRESS", "IGNORE_DSCP", "SQUASH_INGRESS", "DEV",
];

/// Variables with no counterpart, the values with which they change nothing, and why they have none.
#[rustfmt::skip]
const LOST: [(&[&str], &[&str], &str); 6] = [
    (&["LIMIT", "ILIMIT", "ELIMIT"], &[], "the classes' delays size fsb's queue"),
    (&["TARGET", "ITARGET", "ETARGET"], &["auto", "default", "5ms"], "CoDel's target follows from `rtt` and the rate"),
    (&["STAB_MTU", "STAB_TSIZE"], &["2047", "128", "512"], "fsb works out each packet's size, with no table"),
    (&["USE_MQ"], &["0"], "fsb has one queue for all of a device's rings"),
    (&["SQM_DEBUG"], &["0"], "it concerns sqm-scripts' log"),
    (&["SQM_VERBOSITY_MAX"], &["5"], "it concerns sqm-scripts' log"),
];

/// Whether `script` is an `*.iface.conf`, or like one.
pub fn read_variables(
    path: &Path,
    script: &Script,
    findings: &mut Findings,
) -> Result<bool, Remark> {
    let file_name = path.file_name().unwrap_or_default().to_string_lossy();
    let device = file_name.split_once(SUFFIX).map(|(device, _)| device);
    let mut instance = Instance::default();
    if let Some(device) = device {
        // The service reads the defaults beside the file first.
        if let Ok(bytes) = encoding::read(&path.with_file_name("default.conf")) {
            instance.set_all(&Script::read(&decode(&bytes)?));
        }
        instance.set("IFACE", "IFACE", Variable { line: 1, value: device.into() });
    }
    instance.set_all(script);
    if !instance.has_a_rate() {
        return Ok(false);
    }
    if !instance.is_enabled(true) {
        findings
            .warnings
            .push(format!("{} is imported, though it is not enabled", instance.title()));
    }
    instance.add_to(findings).map(|()| true)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Recipe {
    PieceOfCake,
    LayerCake,
    Simple,
    Simplest,
}

/// The settings of one interface: by variable, each with the name that its file has for it.
#[derive(Default)]
pub struct Instance(BTreeMap<String, (String, Variable)>);

impl Instance {
    pub fn set(&mut self, variable: &str, written: &str, value: Variable) {
        self.0.insert(variable.into(), (written.into(), value));
    }

    /// Leaves out the variables that only serve to build others.
    fn set_all(&mut self, script: &Script) {
        for (name, value) in &script.variables {
            if UNDERSTOOD.contains(&name.as_str()) || !script.used.contains(name) {
                self.set(name, name, value.clone());
            }
        }
    }

    /// An empty value counts as none, as it does in the scripts.
    fn get(&self, variable: &str) -> Option<&str> {
        self.0.get(variable).map(|(_, it)| it.value.trim()).filter(|value| !value.is_empty())
    }

    /// Such as `upload=20000`, for a message.
    fn quote(&self, variable: &str) -> String {
        let name = self.0.get(variable).map_or(variable, |(name, _)| name);
        format!("{name}={}", self.get(variable).unwrap_or_default())
    }

    fn blame(&self, variable: &str) -> impl Fn(String) -> Remark {
        let (line, setting) = (self.0.get(variable).map(|(_, it)| it.line), self.quote(variable));
        move |text| Remark { line, message: format!("{setting}: {text}") }
    }

    pub fn has_a_rate(&self) -> bool {
        self.get("UPLINK").or(self.get("DOWNLINK")).is_some()
    }

    pub fn is_enabled(&self, by_default: bool) -> bool {
        self.get("ENABLED").map_or(by_default, |value| value == "1")
    }

    /// The first of a variable and its older names that is set, or else on.
    fn is_on(&self, names: [&str; 3]) -> bool {
        names.into_iter().find_map(|name| self.get(name)).is_none_or(|value| value == "1")
    }

    pub fn title(&self) -> &str {
        self.get("IFACE").unwrap_or("the interface")
    }

    pub fn add_to(&self, findings: &mut Findings) -> Result<(), Remark> {
        let mut warnings = self.losses();
        let (recipe, has_cake) = self.recipe(&mut warnings);
        for (direction, rate) in [(Direction::EGRESS, "UPLINK"), (Direction::INGRESS, "DOWNLINK")] {
            match self.get(rate) {
                None => warnings.push(format!("{direction} is left out, as it has no rate")),
                // This is how sqm-scripts leaves a direction unshaped.
                Some("0") => {}
                Some(value) => {
                    let mut cake = self.shaper(recipe, has_cake, direction)?;
                    let unit = if value.parse::<f64>().is_ok() { "kbit" } else { "" };
                    let option = format!("bandwidth {}{unit}", value.replace(' ', ""));
                    cake.apply(&option).map_err(self.blame(rate))?;
                    self.add_options(&mut cake, has_cake, direction)?;
                    let device = self.get("IFACE").map(Into::into);
                    findings.shapers.push(Shaper {
                        device,
                        direction: Some(direction),
                        is_leaf: false,
                        cake,
                    });
                }
            }
        }
        findings.warnings.extend(warnings.iter().map(|text| format!("{}: {text}", self.title())));
        Ok(())
    }

    fn losses(&self) -> Vec<String> {
        let loss = |variable: &String| {
            let value = self.get(variable).filter(|_| !UNDERSTOOD.contains(&variable.as_str()))?;
            let reason = match LOST.iter().find(|row| row.0.contains(&variable.as_str())) {
                Some((_, idle, _)) if idle.contains(&&*value.to_ascii_lowercase()) => return None,
                Some((.., reason)) => reason,
                None => "it is no setting that fsb knows",
            };
            Some(format!("`{}` does not carry over: {reason}", self.quote(variable)))
        };
        self.0.keys().filter_map(loss).collect()
    }

    /// The script, and whether it runs CAKE.
    fn recipe(&self, warnings: &mut Vec<String>) -> (Recipe, bool) {
        let script = self.get("SCRIPT").unwrap_or("piece_of_cake.qos");
        let qdisc = self.get("QDISC").unwrap_or("fq_codel");
        let (recipe, has_cake) = match script.trim_end_matches(".qos") {
            "piece_of_cake" => (Recipe::PieceOfCake, true),
            "layer_cake" => (Recipe::LayerCake, true),
            "simple" => (Recipe::Simple, qdisc.starts_with("cake")),
            "simplest" => (Recipe::Simplest, qdisc.starts_with("cake")),
            "simplest_tbf" => (Recipe::Simplest, false),
            _ => {
                warnings.push(format!(
                    "`{}` is not one of sqm-scripts' own, so it is read as layer_cake.qos; \
                     `fsb import` with no file reads what it really sets up",
                    self.quote("SCRIPT")
                ));
                (Recipe::LayerCake, true)
            }
        };
        if !has_cake && !qdisc.contains("fq_codel") && !qdisc.starts_with("cake") {
            warnings.push(format!(
                "`{}` does not carry over: each flow gets CoDel",
                self.quote("QDISC")
            ));
        }
        if !has_cake && recipe == Recipe::Simple {
            warnings.push(
                "the three tiers of simple.qos become diffserv3, which sorts by DSCP alone, \
                 and leaves AF42 and ICMP in the middle"
                    .into(),
            );
        }
        (recipe, has_cake)
    }

    /// What the script sets up, but for the rate and the user's own options.
    fn shaper(&self, recipe: Recipe, has_cake: bool, direction: Direction) -> Result<Cake, Remark> {
        let (mut cake, incoming) = (Cake::default(), direction == Direction::INGRESS);
        let ignores =
            incoming && self.is_on(["IGNORE_DSCP_INGRESS", "IGNORE_DSCP", "SQUASH_INGRESS"]);
        let washes = incoming && self.is_on(["ZERO_DSCP_INGRESS", "ZERO_DSCP", "SQUASH_DSCP"]);
        if matches!(recipe, Recipe::PieceOfCake | Recipe::LayerCake) {
            let variable = if incoming { "INGRESS_CAKE_OPTS" } else { "EGRESS_CAKE_OPTS" };
            cake.apply(self.get(variable).unwrap_or("diffserv3 nat"))
                .map_err(self.blame(variable))?;
        }
        let implied = [
            ("besteffort", ignores || matches!(recipe, Recipe::PieceOfCake | Recipe::Simplest)),
            ("wash", washes && recipe != Recipe::Simplest),
            ("flows", !has_cake),
        ];
        for (word, _) in implied.into_iter().filter(|(_, holds)| *holds) {
            cake.apply(word).map_err(self.blame("SCRIPT"))?;
        }
        Ok(cake)
    }

    /// The link's overhead and the user's own options, which `tc` gets in one command.
    fn add_options(
        &self,
        cake: &mut Cake,
        has_cake: bool,
        direction: Direction,
    ) -> Result<(), Remark> {
        let (variable, ecn) = if direction == Direction::INGRESS {
            ("IQDISC_OPTS", "IECN")
        } else {
            ("EQDISC_OPTS", "EECN")
        };
        let (link, options) = (self.link(cake, has_cake)?, self.get(variable).unwrap_or_default());
        let no_ecn = self.get(ecn).is_some_and(|value| value.eq_ignore_ascii_case("NOECN"));
        if has_cake {
            if no_ecn {
                cake.lose(&self.quote(ecn), "CAKE marks all the same; `ecn: off` would stop fsb");
            }
            return cake.apply(&format!("{link} {options}")).map_err(self.blame(variable));
        }
        let (mut words, mut marks) = (options.split_whitespace().peekable(), !no_ecn);
        while let Some(word) = words.next() {
            match (word, words.next_if(|next| next.starts_with(|c: char| c.is_ascii_digit()))) {
                ("ecn" | "noecn", _) => marks = word == "ecn",
                ("interval", Some(time)) => {
                    cake.apply(&format!("rtt {time}")).map_err(self.blame(variable))?
                }
                (_, value) => {
                    let option = format!("{word} {}", value.unwrap_or_default());
                    cake.lose(option.trim_end(), "fsb has no such setting");
                }
            }
        }
        if !marks {
            cake.turn_off_ecn();
        }
        Ok(())
    }

    /// Sets a size table, or else returns CAKE's own words for the link.
    fn link(&self, cake: &mut Cake, has_cake: bool) -> Result<String, Remark> {
        let layer = self.get("LINKLAYER").unwrap_or("none").to_ascii_lowercase();
        let [overhead, mpu] = ["OVERHEAD", "STAB_MPU"].map(|name| self.get(name).unwrap_or("0"));
        let sizes = format!("overhead {overhead} mpu {mpu}");
        let idle_cause = match (self.get("LLAM").unwrap_or("default"), has_cake) {
            _ if layer == "none" => "LINKLAYER",
            ("default" | "cake", true) => {
                Cake::default().apply(&sizes).map_err(self.blame("OVERHEAD"))?;
                return Ok(format!("{} {sizes}", if layer == "atm" { "atm" } else { "" }));
            }
            ("tc_stab", _) | ("default" | "htb_private", false) => {
                let table = format!("linklayer {layer} {sizes}");
                return cake
                    .set_size_table(&table)
                    .map(|()| String::new())
                    .map_err(self.blame("OVERHEAD"));
            }
            _ => "LLAM",
        };
        let cause = self
            .get(idle_cause)
            .map_or("no link layer".into(), |_| format!("`{}`", self.quote(idle_cause)));
        for variable in ["OVERHEAD", "STAB_MPU"]
            .into_iter()
            .filter(|it| self.get(it).is_some_and(|it| it != "0"))
        {
            cake.lose(&self.quote(variable), &format!("sqm-scripts ignores it with {cause}"));
        }
        Ok(String::new())
    }
}
