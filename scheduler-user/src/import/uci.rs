//! OpenWrt's `/etc/config/sqm`, and what `uci show sqm` prints of it.

use super::Findings;
use super::shell::{Script, Variable};
use super::sqm::Instance;
use crate::config::Remark;

/// Each option, and the variable that OpenWrt gives sqm-scripts for it.
const VARIABLES: [(&str, &str); 26] = [
    ("enabled", "ENABLED"),
    ("interface", "IFACE"),
    ("upload", "UPLINK"),
    ("download", "DOWNLINK"),
    ("qdisc", "QDISC"),
    ("script", "SCRIPT"),
    ("linklayer_adaptation_mechanism", "LLAM"),
    ("linklayer", "LINKLAYER"),
    ("overhead", "OVERHEAD"),
    ("tcMTU", "STAB_MTU"),
    ("tcTSIZE", "STAB_TSIZE"),
    ("tcMPU", "STAB_MPU"),
    ("ilimit", "ILIMIT"),
    ("elimit", "ELIMIT"),
    ("target", "TARGET"),
    ("itarget", "ITARGET"),
    ("etarget", "ETARGET"),
    ("ingress_ecn", "IECN"),
    ("egress_ecn", "EECN"),
    ("iqdisc_opts", "IQDISC_OPTS"),
    ("eqdisc_opts", "EQDISC_OPTS"),
    ("squash_dscp", "ZERO_DSCP_INGRESS"),
    ("squash_ingress", "IGNORE_DSCP_INGRESS"),
    ("debug_logging", "SQM_DEBUG"),
    ("verbosity", "SQM_VERBOSITY_MAX"),
    ("use_mq", "USE_MQ"),
];

/// They only show or hide parts of the web page.
const OF_THE_PAGE: [&str; 3] =
    ["qdisc_advanced", "qdisc_really_really_advanced", "linklayer_advanced"];

/// Whether `script` has a section with settings of sqm-scripts.
pub fn read(script: &Script, findings: &mut Findings) -> Result<bool, Remark> {
    let mut sections = Vec::<(String, Instance)>::new();
    for command in &script.commands {
        let words = Vec::from_iter(command.words.iter().map(String::as_str));
        let (index, key, value) = match words[..] {
            ["config", ..] => {
                let name = words.get(2).copied().unwrap_or_default();
                sections.push((name.into(), Instance::default()));
                continue;
            }
            ["option", key, ref value @ ..] => {
                // A pasted part of a section lacks its first line.
                if sections.is_empty() {
                    sections.push(Default::default());
                }
                (sections.len() - 1, key, value.join(" "))
            }
            _ => {
                let Some((name, key, value)) = words.last().and_then(|it| dotted(it)) else {
                    continue;
                };
                let known = sections.iter().position(|section| section.0 == name);
                let index = known.unwrap_or_else(|| {
                    sections.push((name.into(), Instance::default()));
                    sections.len() - 1
                });
                (index, key, value.into())
            }
        };
        let variable = VARIABLES.iter().find(|row| row.0.eq_ignore_ascii_case(key));
        if !OF_THE_PAGE.contains(&key) {
            let name = variable.map_or(key, |row| row.1);
            sections[index].1.set(name, key, Variable { line: command.line, value });
        }
    }
    let mut all = Vec::from_iter(sections.into_iter().map(|it| it.1).filter(Instance::has_a_rate));
    // Someone who is switching may well have turned it off already.
    let any_enabled = all.iter().any(|it| it.is_enabled(false));
    for instance in &mut all {
        let enabled = instance.is_enabled(false);
        if !enabled {
            let fate = if any_enabled { "left out, as it" } else { "imported, though it" };
            findings.warnings.push(format!("{} is {fate} is not enabled", instance.title()));
        }
        if enabled || !any_enabled {
            instance.add_to(findings)?;
        }
    }
    Ok(!all.is_empty())
}

/// The section, option and value of `sqm.wan.upload=20000`.
fn dotted(word: &str) -> Option<(&str, &str, &str)> {
    let (path, value) = word.strip_prefix("sqm.")?.split_once('=')?;
    path.split_once('.').map(|(section, option)| (section, option, value))
}
