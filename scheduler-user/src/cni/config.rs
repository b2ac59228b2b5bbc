//! The network's configuration, with the keys of the standard `bandwidth` plugin.

use super::call::Operation;
use super::failure::{Code, Failure};
use crate::attachment::Pod;
use crate::config::{LinkRate, Policy, Switch};
use scheduler_common::Rate;
use scheduler_common::layout::Direction;
use serde::Deserialize;
use serde_json::Value;

/// Oldest first. Earlier ones have no chained plugins.
pub const VERSIONS: [&str; 5] = ["0.3.0", "0.3.1", "0.4.0", "1.0.0", NEWEST_VERSION];
pub const NEWEST_VERSION: &str = "1.1.0";

/// The keys that give a rate. A pod's ingress is what the host's end of its veth pair sends.
const RATES: [(&str, Direction); 2] =
    [("ingressRate", Direction::EGRESS), ("egressRate", Direction::INGRESS)];
const UNSUPPORTED: [&str; 2] = ["shapedSubnets", "unshapedSubnets"];
/// The specification's key for GC, and the one that some runtimes send.
const VALID_ATTACHMENTS: [&str; 2] = ["cni.dev/valid-attachments", "cni.dev/attachments"];

/// Each part is read only by the operations that need it, so that no mistake keeps DEL from working.
pub struct Config {
    pub network: String,
    whole: Value,
}

impl Config {
    pub fn new(whole: Value, operation: Operation) -> Result<Self, Failure> {
        let oldest = match operation {
            Operation::Check => "0.4.0",
            Operation::Gc | Operation::Status => "1.1.0",
            _ => VERSIONS[0],
        };
        let (stated, possible) =
            (&whole["cniVersion"], VERSIONS.iter().skip_while(|&&it| it != oldest));
        if !possible.into_iter().any(|version| stated == version) {
            return Err(Code::IncompatibleVersion.because(format!(
                "cniVersion is {stated}; for this operation give one from {oldest} to {NEWEST_VERSION}"
            )));
        }
        let network = whole["name"]
            .as_str()
            .ok_or_else(|| invalid("the network has no `name`; give it one"))?;
        Ok(Self { network: network.into(), whole })
    }

    /// What the plugins before us made, which ADD passes on.
    pub fn previous_result(&self) -> Result<Value, Failure> {
        let result = Some(&self.whole["prevResult"]).filter(|it| it.is_object());
        result.cloned().ok_or_else(|| {
            invalid(
                "there is no prevResult; list fsb after the plugin that makes the pod's interface",
            )
        })
    }

    /// The settings for each direction of the host's interface that has a limit.
    pub fn policies(&self) -> Result<Vec<(Direction, Policy)>, Failure> {
        // As with the standard plugin, limits in the file win over the pod's own.
        let in_file = RATES.iter().any(|(key, _)| !field(&self.whole, key).is_null());
        let limits = if in_file { &self.whole } else { &self.whole["runtimeConfig"]["bandwidth"] };
        for (place, key) in
            [&self.whole, limits].into_iter().flat_map(|it| UNSUPPORTED.map(|key| (it, key)))
        {
            let subnets = field(place, key);
            if subnets.as_array().is_some_and(|list| !list.is_empty()) {
                let message = format!(
                    "`{key}` is {subnets}, but fsb shapes all of a pod's traffic; remove it"
                );
                return Err(Code::UnsupportedField.because(message));
            }
        }
        let (settings, mut policies) = (self.settings()?, Vec::new());
        for (key, direction) in RATES {
            if let Some(rate) = rate(key, field(limits, key))? {
                policies.push((
                    direction,
                    Policy { rate: Some(LinkRate(Some(rate))), ..settings.clone() },
                ));
            }
        }
        Ok(policies)
    }

    fn settings(&self) -> Result<Policy, Failure> {
        let stated = Option::<Policy>::deserialize(as_text(&self.whole["settings"]));
        let stated =
            stated.map_err(|error| invalid(format!("settings: {error}")))?.unwrap_or_default();
        if stated.rate.is_some() || stated.autorate.is_some() {
            return Err(invalid(
                "settings cannot give the rate; use `ingressRate` and `egressRate`",
            ));
        }
        // No NAT lies between a pod and its veth pair, so asking conntrack would be wasted work.
        Ok(Policy { nat: stated.nat.or(Some(Switch::Off)), ..stated })
    }

    /// The test by which GC tells whether the runtime still knows a pod of this network.
    pub fn validity(&self) -> Result<impl Fn(&Pod) -> bool, Failure> {
        let list = VALID_ATTACHMENTS.iter().find_map(|key| self.whole.get(key));
        // libcni leaves the key out when none is valid.
        let list = Some(list.unwrap_or(&Value::Null))
            .filter(|it| it.is_array() || it.is_null())
            .ok_or_else(|| invalid(format!("`{}` must be a list", VALID_ATTACHMENTS[0])))?;
        Ok(move |pod: &Pod| {
            let is_it =
                |it: &Value| it["containerID"] == *pod.container && it["ifname"] == *pod.interface;
            list.as_array().is_some_and(|list| list.iter().any(is_it))
        })
    }
}

/// Settings are read from text, as in the YAML file.
fn as_text(value: &Value) -> Value {
    match value {
        Value::Bool(is_on) => if *is_on { "on" } else { "off" }.into(),
        Value::Number(number) => number.to_string().into(),
        Value::Array(items) => items.iter().map(as_text).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(key, it)| (key.clone(), as_text(it))).collect()
        }
        Value::Null | Value::String(_) => value.clone(),
    }
}

/// Go ignores the case of keys, and containerd relies on that.
fn field<'a>(object: &'a Value, key: &str) -> &'a Value {
    let found = object
        .as_object()
        .and_then(|it| it.iter().find(|(name, _)| name.eq_ignore_ascii_case(key)));
    found.map_or(&Value::Null, |(_, value)| value)
}

/// Zero is no limit. Kubernetes allows far more than any link carries, which is cut to our most.
fn rate(key: &str, value: &Value) -> Result<Option<Rate>, Failure> {
    match value.as_u64() {
        None if value.is_null() => Ok(None),
        Some(0) => Ok(None),
        Some(bits) if Rate(bits) >= Rate::MIN => Ok(Some(Rate(bits).min(Rate::MAX))),
        _ => Err(invalid(format!(
            "`{key}` is {value}; give a whole number of bits a second from {} on, or 0 for no limit",
            Rate::MIN.0
        ))),
    }
}

fn invalid(message: impl Into<String>) -> Failure {
    Code::InvalidConfig.because(message)
}
