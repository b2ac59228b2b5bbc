//! Finds classes that no packet can be sorted into, and marks that can sort none.

use super::fwmark;
use crate::config::{ClassSpec, ExcessName, List, Policy, Rule, printing};
use crate::human::printable;
use scheduler_common::Class;
use scheduler_common::layout::Direction;
use scheduler_common::settings::FlowMode;
use serde_json::Value;

pub fn warnings(
    policy: &Policy,
    classes: &[ClassSpec],
    default: Class,
    direction: Direction,
) -> Vec<String> {
    let mut all = Vec::from_iter(idle_mask(policy, direction).map(String::from));
    // `wfq` and `las` move packets to every buffer, whatever their class.
    if policy.classes.is_none() || matches!(policy.flow_mode(), FlowMode::Wfq | FlowMode::Las) {
        return all;
    }
    let ways = ways_in(policy, classes);
    for (index, class) in classes.iter().enumerate() {
        let above = index.checked_sub(1).and_then(|above| classes[above].police.as_ref());
        if index == default.index() || above.is_some_and(|it| it.excess != Some(ExcessName::Drop)) {
            continue;
        }
        let takers: Option<Vec<_>> = (0..ways.len())
            .filter(|&at| ways[at].class == class.name)
            .map(|at| ways[..at].iter().find(|earlier| earlier.covers(&ways[at])))
            .collect();
        let cause = match takers.as_deref() {
            None => continue,
            Some([]) => {
                "it is not the default class, and has no `dscp`, `match` or rule; give it one"
                    .into()
            }
            Some([taker, ..]) => format!(
                "all that it matches goes to {} first; narrow that rule, or move it behind",
                printable(&taker.class)
            ),
        };
        all.push(format!("nothing can reach the class {}: {cause}", printable(&class.name)));
    }
    all
}

fn idle_mask(policy: &Policy, direction: Direction) -> Option<&'static str> {
    let stated = policy.fwmark.filter(|mask| mask.0 != 0)?;
    if fwmark::mask(policy) != stated {
        return Some("`fwmark` has no effect with the preset besteffort; choose another");
    }
    (direction == Direction::INGRESS).then_some(
        "incoming packets have no firewall mark yet, so `fwmark` sorts none; \
         use rules on `connmark`",
    )
}

/// A rule, or one code point of a class.
struct Way {
    class: String,
    /// The rule's fields go by their keys, so that a new field needs nothing here.
    fields: Value,
}

impl Way {
    /// Whether it plainly matches all that `other` does. Ranges and prefixes count only if equal.
    fn covers(&self, other: &Self) -> bool {
        self.fields.as_object().into_iter().flatten().all(|(key, ours)| {
            let lists = ours.as_array().zip(other.fields[key].as_array());
            !ours.is_array()
                || lists.is_some_and(|(ours, theirs)| theirs.iter().all(|it| ours.contains(it)))
        })
    }
}

/// The ways into the classes, in the order in which they are tried.
fn ways_in(policy: &Policy, classes: &[ClassSpec]) -> Vec<Way> {
    let way =
        |class: &str, rule: &Rule| Way { class: class.into(), fields: printing::to_json(rule) };
    let by_mark = fwmark::rules(policy, classes);
    let named = by_mark.iter().chain(policy.rules.iter().flatten());
    let mut ways = Vec::from_iter(named.filter_map(|rule| Some(way(rule.class.as_ref()?, rule))));
    for class in classes {
        let code_points = class.dscp.iter().flat_map(|list| &list.0);
        let by_dscp = |&dscp| Rule { dscp: Some(List(vec![dscp])), ..Rule::default() };
        ways.extend(code_points.map(|dscp| way(&class.name, &by_dscp(dscp))));
        ways.extend(class.matches.iter().flatten().map(|rule| way(&class.name, rule)));
    }
    ways
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::Schedule;

    #[test]
    fn only_a_class_that_nothing_reaches_gets_a_warning() {
        let cases = [
            ("", "", "", Some("has no `dscp`")),
            ("", "", "dscp: EF", None),
            ("rules: [{ class: b, size: 64 }]", "", "", None),
            ("fwmark: 3", "", "", None),
            ("fwmark: 1", "", "", Some("has no `dscp`")),
            ("flows: wfq", "", "", None),
            ("", "police: { rate: 1mbit, excess: demote }", "", None),
            (
                "",
                "match: [{ protocol: udp }]",
                "match: [{ protocol: udp, size: 64 }]",
                Some("to a"),
            ),
            ("", "match: [{ protocol: udp, size: 64 }]", "match: [{ protocol: udp }]", None),
            ("rules: [{ class: c, dscp: [EF, VA] }]", "", "dscp: EF", Some("to c first")),
        ];
        for (settings, a, b, expected) in cases {
            let yaml = format!(
                "{{ classes: [{{ name: a, threshold: 1, dscp: CS7, {a} }}, \
                 {{ name: b, threshold: 2, {b} }}, {{ name: c, threshold: 3 }}], rate: 9mbit, {settings} }}"
            );
            let policy = serde_yaml::from_str(&yaml).unwrap();
            let found =
                Schedule::new(&policy, &Default::default(), Direction::EGRESS).unwrap().warnings;
            assert_eq!(found.len(), usize::from(expected.is_some()), "{yaml}: {found:?}");
            assert!(
                found.iter().all(|it| it.contains("class b") && it.contains(expected.unwrap()))
            );
        }
    }
}
