//! OpenWrt's `/etc/config/qosify`.

use super::cake::Cake;
use super::shell::Script;
use super::{Findings, Shaper};
use crate::config::Remark;
use scheduler_common::layout::Direction;
use std::collections::HashMap;

const RATES: [&str; 3] = ["bandwidth_up", "bandwidth_down", "bandwidth"];

struct Section<'a> {
    line: usize,
    kind: &'a str,
    options: HashMap<&'a str, String>,
}

/// Whether `script` has a section that gives an interface one of qosify's rates.
pub fn read(script: &Script, findings: &mut Findings) -> Result<bool, Remark> {
    let mut sections = Vec::<Section>::new();
    for command in &script.commands {
        match (&command.words[..], sections.last_mut()) {
            ([word, kind, ..], _) if word == "config" => {
                sections.push(Section { line: command.line, kind, options: HashMap::new() });
            }
            ([word, key, value @ ..], Some(section)) if word == "option" => {
                section.options.insert(key, value.join(" "));
            }
            _ => {}
        }
    }
    let marks = sections.iter().any(|it| ["defaults", "class", "alias"].contains(&it.kind));
    sections.retain(|it| {
        ["interface", "device"].contains(&it.kind) && RATES.iter().any(|key| it.get(key).is_some())
    });
    let any_enabled = sections.iter().any(|it| !it.is_on("disabled", false));
    for section in &sections {
        let name = section.get("name").unwrap_or("the interface");
        if section.is_on("disabled", false) {
            let fate = if any_enabled { "left out, as it" } else { "imported, though it" };
            findings.warnings.push(format!("{name} is {fate} is disabled"));
            if any_enabled {
                continue;
            }
        }
        if section.kind == "interface" {
            findings.warnings.push(format!(
                "{name} is OpenWrt's name for a network; if its device has another, give --device"
            ));
        }
        for direction in [Direction::EGRESS, Direction::INGRESS]
            .into_iter()
            .filter(|it| section.is_on(it.name(), true))
        {
            let cake = section.cake(direction).map_err(|text| Remark::at(section.line, text))?;
            let device = section.get("name").map(Into::into);
            findings.shapers.push(Shaper {
                device,
                direction: Some(direction),
                is_leaf: false,
                cake,
            });
        }
    }
    if marks && !sections.is_empty() {
        findings.warnings.push("the code points that qosify gives packets do not carry over, and fsb may not see them; write them as `rules`".into());
    }
    Ok(!sections.is_empty())
}

impl Section<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.options.get(key).map(String::as_str).filter(|it| !it.is_empty())
    }

    fn is_on(&self, key: &str, by_default: bool) -> bool {
        self.get(key).map_or(by_default, |it| ["1", "on", "true", "yes", "enabled"].contains(&it))
    }

    fn cake(&self, direction: Direction) -> Result<Cake, String> {
        let incoming = direction == Direction::INGRESS;
        let rate =
            self.get(RATES[usize::from(incoming)]).or(self.get("bandwidth")).unwrap_or("unlimited");
        let isolation = match (self.is_on("host_isolate", true), incoming) {
            (false, _) => "flows",
            (true, false) => "dual-srchost",
            (true, true) => "dual-dsthost",
        };
        let nat = if isolation != "flows" && self.is_on("nat", self.kind == "interface") {
            "nat"
        } else {
            ""
        };
        let link = match self.get("overhead_type").unwrap_or("none") {
            "none" => String::new(),
            "manual" => {
                let overhead =
                    self.get("overhead").map(|it| format!("overhead {it}")).unwrap_or_default();
                format!("{overhead} {}", self.get("overhead_encap").unwrap_or_default())
            }
            keyword => keyword.into(),
        };
        let mpu = self.get("overhead_mpu").map(|it| format!("mpu {it}")).unwrap_or_default();
        let tags = "ether-vlan "
            .repeat(self.get("overhead_vlan").and_then(|it| it.parse().ok()).unwrap_or(0).min(2));
        let [mode, common, own] = ["mode", "options", &format!("{direction}_options")]
            .map(|key| self.get(key).unwrap_or_default());
        let mut cake = Cake::default();
        cake.apply(&format!("diffserv4 bandwidth {rate} {mode} {direction} {nat} {isolation} {link} {mpu} {tags} {common} {own}"))?;
        if incoming && self.is_on("autorate_ingress", false) {
            cake.apply("autorate-ingress")?;
        }
        Ok(cake)
    }
}
