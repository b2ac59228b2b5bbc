//! What each of a runtime's operations does to the attachments.

use super::call::Call;
use super::config::Config;
use super::failure::{Code, Failure};
use super::veth;
use crate::attachment::{Manager, Pod, Request};
use crate::kernel::privileges;
use serde_json::Value;

/// Returns the result for the next plugin. Both directions are attached, or neither.
pub fn add(config: &Config, call: &Call) -> Result<Value, Failure> {
    let (policies, result) = (config.policies()?, config.previous_result()?);
    if policies.is_empty() {
        return Ok(result);
    }
    let (namespace, mut manager) = (call.namespace()?, Manager::open()?);
    let link = &veth::host_end(&mut manager.netlink, &namespace, &call.interface)?;
    let (pod, mut made) = (Some(&call.pod(&config.network)), Vec::new());
    for &(direction, ref policy) in &policies {
        let is_new = manager.find(link.index, direction).is_none();
        match manager.attach(&Request {
            link,
            direction,
            policy,
            replace: false,
            managed: None,
            pod,
        }) {
            Ok(applied) => {
                applied.schedule.warnings.iter().for_each(|it| eprintln!("warning: {it}"))
            }
            Err(error) => {
                manager.detach(link.index, &made).ok();
                return Err(error.into());
            }
        }
        made.extend(is_new.then_some(direction));
    }
    Ok(result)
}

pub fn check(config: &Config, call: &Call) -> Result<(), Failure> {
    let policies = config.policies()?;
    if policies.is_empty() {
        return Ok(());
    }
    let (namespace, mut manager) = (call.namespace()?, Manager::open()?);
    let link = veth::host_end(&mut manager.netlink, &namespace, &call.interface)?;
    for (direction, policy) in policies {
        let problem = match manager.inspect(link.index, direction)? {
            None => Some("nothing is attached"),
            Some((_, record)) if record.policy.rate != policy.rate => Some("it has another rate"),
            Some((state, _)) => state.problem(),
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
    privileges::check().map_err(|error| Code::NotAvailable.because(format!("{error:#}")))
}

/// One that cannot be removed does not keep the others.
fn detach(is_unwanted: impl Fn(&Pod) -> bool) -> Result<(), Failure> {
    let mut manager = Manager::open()?;
    let all = manager.attachments().iter();
    let unwanted = all
        .filter(|it| it.record().is_ok_and(|record| record.pod.as_ref().is_some_and(&is_unwanted)));
    let places: Vec<_> = unwanted.map(|it| (it.device(), it.direction())).collect();
    let outcomes: Vec<_> = places
        .into_iter()
        .map(|(device, direction)| manager.detach(device, &[direction]))
        .collect();
    Ok(outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?)
}
