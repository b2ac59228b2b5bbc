//! The settings that hold where none is stated.

use super::{DEFAULT_JUMP_AFTER, DEFAULT_JUMP_PROBABILITY, LinkFacts, isolation, overhead};
use crate::config::{
    AckFilterName, BackendChoice, Delay, Factor, LinkRate, Policy, Preset, Probability, RoundTrip,
    Switch,
};
use scheduler_common::Settings;
use scheduler_common::layout::Direction;
use scheduler_common::settings::{BufferRule, Discipline};

pub fn round_trip() -> RoundTrip {
    RoundTrip(Settings::new(&[1], 1).round_trip)
}

/// `policy` with its defaults written out, which schedules the same on `link`. Of two settings that
/// exclude each other, one stays unstated.
///
/// It names every field, so that a new setting does not compile until it has its default here.
pub fn written_out(policy: &Policy, link: &LinkFacts, direction: Direction) -> Policy {
    let stated = policy.clone();
    let has_classes = stated.classes.is_some() || stated.thresholds.is_some();
    let side = stated.isolation.is_none().then(|| isolation::inner_side(direction).into());
    Policy {
        rate: Some(LinkRate(policy.shaped_rate())),
        link: stated.link.or_else(|| Some(overhead(policy, link).into())),
        preset: stated.preset.or((!has_classes).then_some(Preset::Diffserv4)),
        fwmark: Some(stated.fwmark.unwrap_or_default()),
        thresholds: stated.thresholds,
        m: Some(Factor(policy.factor())),
        discipline: stated.discipline.or(Some(Discipline::default().into())),
        buffers: stated.buffers.or(Some(BufferRule::default().into())),
        flows: Some(policy.flow_mode().into()),
        hosts: stated.hosts.or(side),
        isolation: stated.isolation,
        nat: stated.nat.or(Some(Switch::On)),
        wash: stated.wash.or(Some(Switch::Off)),
        ack_filter: stated.ack_filter.or(Some(AckFilterName::Off)),
        charge_drops: stated.charge_drops.or(Some(Switch::Off)),
        ecn: Some(if policy.marks() { Switch::On } else { Switch::Off }),
        l4s: Some(if policy.serves_l4s() { Switch::On } else { Switch::Off }),
        rtt: stated.rtt.or_else(|| Some(round_trip())),
        split: stated.split.or(Some(Switch::On)),
        jump_after: stated.jump_after.or(Some(Delay(DEFAULT_JUMP_AFTER))),
        jump_probability: stated.jump_probability.or(Some(Probability(DEFAULT_JUMP_PROBABILITY))),
        backend: stated.backend.or(Some(BackendChoice::Auto)),
        autorate: stated.autorate,
        classes: stated.classes,
        rules: stated.rules,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::printing::to_json;
    use crate::schedule::Schedule;

    #[test]
    fn the_defaults_written_out_schedule_the_same() {
        let link = LinkFacts { speed: Some(100_000_000), ..LinkFacts::default() };
        let cases = [
            ("{}", Direction::EGRESS),
            ("{ rate: 20mbit }", Direction::INGRESS),
            ("{ rate: 20mbit, thresholds: [4, 9], isolation: flows }", Direction::EGRESS),
            ("{ classes: [{ name: a, delay: 9ms }] }", Direction::EGRESS),
        ];
        for (yaml, direction) in cases {
            let stated = serde_yaml::from_str(yaml).unwrap();
            let whole = written_out(&stated, &link, direction);
            let engine =
                |policy| format!("{:?}", Schedule::new(policy, &link, direction).unwrap().settings);
            assert_eq!(engine(&whole), engine(&stated), "{yaml}");
        }
        let all = to_json(&written_out(&Policy::default(), &link, Direction::EGRESS));
        let unstated = all.as_object().unwrap().iter().filter(|(_, value)| value.is_null());
        let unstated = Vec::from_iter(unstated.map(|(key, _)| key));
        assert_eq!(unstated, ["thresholds", "isolation", "autorate", "classes", "rules"]);
    }
}
