//! Who gets a queue and a share, and what the engine must ask conntrack.

use crate::config::{ClassSpec, Isolation, Mistake, Policy, Rule, Switch};
use scheduler_common::Settings;
use scheduler_common::layout::Direction;
use scheduler_common::settings::{FlowKey, FlowMode, HostSide};

pub fn set(
    settings: &mut Settings,
    policy: &Policy,
    classes: &[ClassSpec],
    direction: Direction,
) -> Result<(), Mistake> {
    let inner = inner_side(direction);
    let stated = match (policy.isolation, policy.hosts) {
        (Some(_), Some(_)) => {
            let message = "both `isolation` and `hosts` say which hosts share; keep one of them";
            return Err(Mistake::new(message).under("isolation"));
        }
        (Some(isolation), None) => meaning(isolation),
        (None, side) => (FlowKey::Connection, side.map_or(inner, Into::into)),
    };
    // Only fair queues tell hosts apart.
    let fair = policy.flow_mode() == FlowMode::Fair;
    (settings.flow_key, settings.hosts) = if fair { stated } else { Default::default() };

    let any_rule = |test: fn(&Rule) -> bool| super::rules::all(policy, classes).any(test);
    settings.has_host_rules = any_rule(|rule| rule.host.is_some());
    settings.has_size_rules = any_rule(|rule| rule.size.is_some());
    let needs_inner = [inner, HostSide::Both].contains(&settings.hosts)
        || settings.flow_key == FlowKey::HostPair
        || settings.has_host_rules;
    settings.inner_side = if needs_inner { inner } else { HostSide::Off };
    settings.looks_behind_nat = needs_inner && policy.nat != Some(Switch::Off);
    settings.reads_connection_mark = any_rule(|rule| rule.connmark.is_some());
    Ok(())
}

/// The address that is ours. NAT has changed the source of a packet that goes out, and will change
/// the destination of one that comes in. The other address is true as it is.
pub fn inner_side(direction: Direction) -> HostSide {
    if direction == Direction::EGRESS { HostSide::Source } else { HostSide::Destination }
}

fn meaning(isolation: Isolation) -> (FlowKey, HostSide) {
    match isolation {
        Isolation::Flowblind => (FlowKey::Host, HostSide::Off),
        Isolation::Srchost => (FlowKey::Host, HostSide::Source),
        Isolation::Dsthost => (FlowKey::Host, HostSide::Destination),
        Isolation::Hosts => (FlowKey::HostPair, HostSide::Off),
        Isolation::Flows => (FlowKey::Connection, HostSide::Off),
        Isolation::DualSrchost => (FlowKey::Connection, HostSide::Source),
        Isolation::DualDsthost => (FlowKey::Connection, HostSide::Destination),
        Isolation::TripleIsolate => (FlowKey::Connection, HostSide::Both),
    }
}
