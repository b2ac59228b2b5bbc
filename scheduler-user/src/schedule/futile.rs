//! Finds settings that are accepted, but do nothing or not what they seem to.

use super::{defaults, isolation};
use crate::config::{
    AckFilterName, ClassSpec, ExcessName, PolicerRate, PolicerSpec, Policy, Preset, Switch,
};
use crate::human::{self, printable};
use scheduler_common::Rate;
use scheduler_common::layout::Direction;
use scheduler_common::settings::{Discipline, FlowMode};

/// `classes` are those that `policy` comes to, and `link` is the rate that they are sized for.
pub fn warnings(
    policy: &Policy,
    classes: &[ClassSpec],
    link: Option<Rate>,
    direction: Direction,
) -> Vec<String> {
    let mut all = idle_settings(policy, direction);
    all.extend(merged_classes(policy, classes));
    let listed = policy.classes.as_deref().unwrap_or_default();
    if policy.flow_mode() == FlowMode::Fair {
        all.extend(
            listed.iter().filter_map(|class| idle_limit(class, "share", class.share?, link)),
        );
        all.extend(link.and_then(|link| oversold(listed, link)));
    }
    for (index, class) in listed.iter().enumerate() {
        let Some(policer) = &class.police else { continue };
        let is_last = index + 1 == listed.len();
        let idle = idle_limit(class, "police", policer.rate, link);
        all.extend(idle.or_else(|| unmeant_excess(class, policer, is_last)));
    }
    all
}

/// Names each setting that the others leave with nothing to do. One that states its default is left
/// in peace, since `show --all` writes those.
fn idle_settings(policy: &Policy, direction: Direction) -> Vec<String> {
    let discipline: Discipline = policy.discipline.map(Into::into).unwrap_or_default();
    let fair = ("`flows: fair`", policy.flow_mode() == FlowMode::Fair);
    let early_drops = ("`flows: fair`, `wfq` or `las`", policy.flow_mode() != FlowMode::Off);
    let rate = ("a `rate`", policy.shaped_rate().is_some());
    let pj = ("`discipline: pj`", discipline == Discipline::Pj);
    let mbp = ("`discipline: mbp`", discipline == Discipline::Mbp);
    let usual_side = isolation::inner_side(direction).into();
    let usual_chance = super::DEFAULT_JUMP_PROBABILITY;
    let needs = [
        ("share", policy.classes.iter().flatten().any(|class| class.share.is_some()), fair),
        ("ack-filter", policy.ack_filter.is_some_and(|it| it != AckFilterName::Off), fair),
        ("isolation", policy.isolation.is_some(), fair),
        ("hosts", policy.hosts.is_some_and(|it| it != usual_side), fair),
        ("ecn", policy.ecn == Some(Switch::On), early_drops),
        (
            "l4s",
            policy.l4s == Some(Switch::On),
            ("`flows: fair` and `ecn: on`", policy.serves_l4s()),
        ),
        ("rtt", policy.rtt.is_some_and(|it| it != defaults::round_trip()), early_drops),
        ("charge-drops", policy.charge_drops == Some(Switch::On), rate),
        ("jump-after", policy.jump_after.is_some_and(|it| it.0 != super::DEFAULT_JUMP_AFTER), pj),
        ("jump-probability", policy.jump_probability.is_some_and(|it| it.0 != usual_chance), mbp),
    ];
    let idle = needs.into_iter().filter(|&(_, is_stated, (_, is_met))| is_stated && !is_met);
    idle.map(|(key, _, (need, _))| format!("`{key}` has no effect without {need}")).collect()
}

/// Thresholds on their own pick the classes by their number, and too few cost the default preset some.
fn merged_classes(policy: &Policy, classes: &[ClassSpec]) -> Option<String> {
    if policy.classes.is_some() || policy.preset.is_some() {
        return None;
    }
    let usual = super::presets::classes(Preset::Diffserv4);
    let is_gone = |class: &&ClassSpec| classes.iter().all(|it| it.name != class.name);
    let gone = Vec::from_iter(usual.iter().filter(is_gone).map(|class| class.name.as_str()));
    let or_else = if classes.len() == 3 { "`preset: diffserv3`" } else { "`classes`" };
    (!gone.is_empty()).then(|| {
        format!(
            "the number of `thresholds` picks the classes, and {} leaves no {} class; \
             give {} thresholds, or {or_else} if that is meant",
            classes.len(),
            gone.join(" or "),
            usual.len()
        )
    })
}

/// A share or a policer's rate that the link cannot reach, or that is a part of an unknown whole.
fn idle_limit(
    class: &ClassSpec,
    key: &str,
    limit: PolicerRate,
    link: Option<Rate>,
) -> Option<String> {
    let problem = match (limit, link) {
        (PolicerRate::Fixed(rate), Some(link)) if rate > link => format!(
            "is more than the link's {}, and so holds nothing back; lower it, or give a percentage",
            human::rate(link)
        ),
        (PolicerRate::Percent(percent), None) if percent < 100.0 => {
            "is a part of a speed that the device does not report; give a `rate`".into()
        }
        _ => return None,
    };
    Some(format!("{}'s `{key}` of {limit} {problem}", printable(&class.name)))
}

/// A share of the whole link means no limit, and so is not counted.
fn oversold(classes: &[ClassSpec], link: Rate) -> Option<String> {
    let part = |class: &ClassSpec| class.share.map(|it| it.on(link)).filter(|&it| it < link);
    let limited = Vec::from_iter(classes.iter().filter_map(|it| Some((&it.name, part(it)?))));
    let total = Rate(limited.iter().map(|(_, rate)| rate.0).sum());
    (total > link).then(|| {
        format!(
            "the shares of {} come to {}, more than the link's {}, so they cannot all be had and \
             keep nothing for the other classes; lower them",
            Vec::from_iter(limited.iter().map(|(name, _)| printable(name))).join(" and "),
            human::rate(total),
            human::rate(link)
        )
    })
}

fn unmeant_excess(class: &ClassSpec, policer: &PolicerSpec, is_last: bool) -> Option<String> {
    let problem = match (policer.excess, is_last) {
        (None, false) => format!(
            "is no cap, as what exceeds {} only moves down a buffer and is still sent; \
             add `excess: drop` for a cap, or `excess: demote` if that is meant",
            policer.rate
        ),
        (Some(ExcessName::Demote), true) => {
            "drops its excess, as there is no class below; write `excess: drop`, or add a class"
                .into()
        }
        _ => return None,
    };
    Some(format!("{}'s `police` {problem}", printable(&class.name)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::{LinkFacts, Schedule, classes};

    fn policy(settings: &str) -> Policy {
        serde_yaml::from_str(&format!("{{ {settings} }}")).unwrap()
    }

    /// `expected` has a part of each warning, which the whole schedule must give too.
    #[track_caller]
    fn assert_warns(policy: &Policy, expected: &[&str]) {
        let schedule = Schedule::new(policy, &LinkFacts::default(), Direction::EGRESS).unwrap();
        let classes = classes::choose(policy).unwrap();
        let found = warnings(policy, &classes, schedule.rate, Direction::EGRESS);
        let is_right =
            |(it, part): (&String, _)| it.contains(part) && schedule.warnings.contains(it);
        assert!(
            found.len() == expected.len() && found.iter().zip(expected).all(is_right),
            "wanted {expected:?}: {found:#?}"
        );
    }

    #[test]
    fn every_idle_setting_is_named_and_no_default_is() {
        let all = "ack-filter: on, hosts: both, ecn: on, rtt: 30ms, jump-after: 5ms, jump-probability: 0.5";
        let keys = ["ack-filter", "hosts", "ecn", "rtt", "discipline: pj", "discipline: mbp"];
        assert_warns(&policy(&format!("flows: off, {all}")), &keys);
        assert_warns(&policy(&format!("discipline: pj, {all}")), &["jump-probability"]);
        for settings in ["flows: off", "flows: las", "preset: ler", "preset: precedence"] {
            let stated = policy(&format!("rate: 20mbit, {settings}"));
            let whole = defaults::written_out(&stated, &LinkFacts::default(), Direction::EGRESS);
            assert_warns(&whole, &[]);
        }
    }

    #[test]
    fn thresholds_that_remove_a_class_say_which() {
        assert_warns(&policy("thresholds: [4, 9, 20]"), &["3 leaves no video class"]);
        assert_warns(&policy("thresholds: [4, 9]"), &["no video or bulk class"]);
        assert_warns(&policy("thresholds: [4, 9, 20], preset: diffserv3"), &[]);
        assert_warns(&policy("thresholds: [4, 9, 20, 40]"), &[]);
        assert_warns(&policy("thresholds: [4, 9, 20, 40, 80]"), &[]);
    }

    #[test]
    fn shares_and_policers_that_do_not_hold_a_class_back_are_named() {
        let (plain, fair) = ("rate: 20mbit", "rate: 20mbit, flows: fair");
        let cases: [(_, _, _, &[_]); 12] = [
            (plain, "share: 25%", "", &["`share` has no effect without `flows: fair`"]),
            (fair, "share: 25%", "share: 100%", &[]),
            (fair, "share: 25%", "share: 15mbit", &[]),
            (fair, "share: 60%", "share: 15mbit", &["a and b come to 27 Mbit/s"]),
            (fair, "share: 30mbit", "", &["a's `share` of 30mbit is more than the link's 20"]),
            ("flows: fair", "share: 25%", "", &["does not report; give a `rate`"]),
            (plain, "police: { rate: 3mbit }", "", &["add `excess: drop` for a cap"]),
            (plain, "police: { rate: 3mbit, excess: demote }", "", &[]),
            (plain, "police: { rate: 3mbit, excess: drop }", "", &[]),
            (plain, "police: { rate: 30mbit, excess: drop }", "", &["holds nothing back"]),
            (plain, "", "police: { rate: 3mbit }", &[]),
            (plain, "", "police: { rate: 3mbit, excess: demote }", &["b's `police` drops"]),
        ];
        for (settings, a, b, expected) in cases {
            let classes =
                format!("[{{ name: a, threshold: 4, {a} }}, {{ name: b, threshold: 9, {b} }}]");
            assert_warns(&policy(&format!("{settings}, classes: {classes}")), expected);
        }
    }
}
