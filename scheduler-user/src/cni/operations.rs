//! What each of a runtime's operations does to the attachments.

use super::call::Call;
use super::config::Config;
use super::failure::{Code, Failure};
use super::veth;
use crate::attachment::{Attachment, Manager, Pod, Record, Request};
use crate::config::Policy;
use crate::kernel::netlink::Link;
use crate::terminal;
use scheduler_common::layout::Direction;
use serde_json::Value;

const DIRECTIONS: [Direction; 2] = [Direction::EGRESS, Direction::INGRESS];

/// Returns the result for the next plugin. Both directions get their limits, or both stay as they were.
pub fn add(config: &Config, call: &Call) -> Result<Value, Failure> {
    let (policies, result) = (config.policies()?, config.previous_result()?);
    if policies.is_empty() {
        return delete(config, call).map(|()| result);
    }
    let (namespace, mut manager) = (call.namespace()?, Manager::open()?);
    let link = &veth::host_end(&mut manager.netlink, &namespace, &call.interface)?;
    let mut before = Vec::new();
    for direction in DIRECTIONS {
        before.push((direction, manager.inspect(link.index, direction)?.map(|(_, record)| record)));
    }
    let (pod, mut changed) = (call.pod(&config.network), Vec::new());
    // A limit is lifted last, since its counters could not be put back.
    before.sort_by_key(|(direction, _)| limit(&policies, *direction).is_none());
    for (direction, earlier) in before {
        let wanted = limit(&policies, direction);
        if wanted.is_none() && !is_of(earlier.as_ref(), call, config) {
            continue;
        }
        if let Err(error) = apply(&mut manager, link, direction, wanted, Some(&pod)) {
            for (direction, earlier) in changed {
                let (policy, pod) = Option::map(earlier, |it: Record| (it.policy, it.pod)).unzip();
                apply(&mut manager, link, direction, policy.as_ref(), pod.flatten().as_ref()).ok();
            }
            return Err(error.into());
        }
        changed.push((direction, earlier));
    }
    Ok(result)
}

fn limit(policies: &[(Direction, Policy)], direction: Direction) -> Option<&Policy> {
    policies.iter().find(|it| it.0 == direction).map(|it| &it.1)
}

fn is_of(record: Option<&Record>, call: &Call, config: &Config) -> bool {
    record.and_then(|it| it.pod.as_ref()).is_some_and(|pod| call.is_for(pod, &config.network))
}

/// With no `policy`, it detaches.
fn apply(
    manager: &mut Manager,
    link: &Link,
    direction: Direction,
    policy: Option<&Policy>,
    pod: Option<&Pod>,
) -> anyhow::Result<()> {
    let Some(policy) = policy else { return manager.detach(link.index, &[direction]).map(drop) };
    let request = Request { link, direction, policy, replace: false, managed: None, pod };
    terminal::warn(&manager.attach(&request)?.schedule.warnings);
    Ok(())
}

pub fn check(config: &Config, call: &Call) -> Result<(), Failure> {
    let policies = config.policies()?;
    if policies.is_empty() {
        return Ok(());
    }
    let (namespace, mut manager) = (call.namespace()?, Manager::open()?);
    let link = veth::host_end(&mut manager.netlink, &namespace, &call.interface)?;
    for direction in DIRECTIONS {
        let problem = match (manager.inspect(link.index, direction)?, limit(&policies, direction)) {
            (None, wanted) => wanted.map(|_| "nothing is attached"),
            (Some((_, record)), None) => {
                is_of(Some(&record), call, config).then_some("it should have no limit")
            }
            (Some((_, record)), Some(policy)) if record.policy.rate != policy.rate => {
                Some("it has another rate")
            }
            (Some((state, _)), _) => state.problem(),
        };
        if let Some(problem) = problem {
            let message = format!("{} {direction}: {problem}; make the pod anew", link.name);
            return Err(Code::Differs.because(message));
        }
    }
    Ok(())
}

/// Succeeds also if the container, its namespace or its attachments have gone.
pub fn delete(config: &Config, call: &Call) -> Result<(), Failure> {
    detach(|pod| call.is_for(pod, &config.network))
}

pub fn collect_garbage(config: &Config) -> Result<(), Failure> {
    let is_valid = config.validity()?;
    detach(|pod| pod.network == config.network && !is_valid(pod))
}

pub fn status() -> Result<(), Failure> {
    Manager::open().map(drop).map_err(|error| Code::NotAvailable.because(format!("{error:#}")))
}

/// One that cannot be removed does not keep the others.
fn detach(is_unwanted: impl Fn(&Pod) -> bool) -> Result<(), Failure> {
    let is_doomed = |it: &Attachment| {
        it.record().is_ok_and(|record| record.pod.as_ref().is_some_and(&is_unwanted))
    };
    let mut manager = match Manager::open() {
        // A runtime stops at the first error, and would never free the pod's address. Where we cannot even
        // look, ADD cannot have attached anything.
        Err(_) if !Attachment::all().is_ok_and(|all| all.iter().any(is_doomed)) => return Ok(()),
        opened => opened?,
    };
    let unwanted = manager.attachments().iter().filter(|it| is_doomed(it));
    let places: Vec<_> = unwanted.map(|it| (it.device(), it.direction())).collect();
    let outcomes: Vec<_> = places
        .into_iter()
        .map(|(device, direction)| manager.detach(device, &[direction]))
        .collect();
    Ok(outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?)
}
