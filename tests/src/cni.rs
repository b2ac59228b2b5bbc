//! Calling CNI plugins as a container runtime does.

use crate::traffic::Route;
use crate::{Host, Outcome, backend, binary, config_file};
use serde_json::{Value, json};
use std::fs::File;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

/// Where Debian keeps the standard plugins.
pub const STANDARD_PLUGINS: &str = "/usr/lib/cni";

/// A namespace whose eth0 is joined to a node's veth, as the first plugin of a chain leaves it.
pub struct Pod<'a> {
    pub node: &'a Host,
    pub inside: Host,
    pub number: u8,
}

impl<'a> Pod<'a> {
    pub fn new(node: &'a Host, number: u8) -> Self {
        let pod = Self { node, inside: Host::new(), number };
        let prefix = format!("10.0.{number}");
        crate::network::join((node, &pod.veth()), (&pod.inside, "eth0"), &prefix, "");
        pod
    }

    pub fn veth(&self) -> String {
        format!("veth{}", self.number)
    }

    /// To the pod, or from it.
    pub fn route(&self, incoming: bool) -> Route<'_> {
        let (from, to, end) =
            if incoming { (self.node, &self.inside, 2) } else { (&self.inside, self.node, 1) };
        Route { from, to, address: Ipv4Addr::new(10, 0, self.number, end) }
    }

    fn namespace(&self) -> String {
        format!("/run/netns/{}", self.inside.name)
    }

    /// That of a chained plugin, with the pod's own limits.
    pub fn config(&self, bandwidth: Value) -> Value {
        let interfaces =
            json!([{ "name": self.veth() }, { "name": "eth0", "sandbox": self.namespace() }]);
        json!({
            "cniVersion": "1.0.0",
            "name": "pods",
            "type": "fsb",
            "settings": { "backend": backend() },
            "runtimeConfig": { "bandwidth": bandwidth },
            "prevResult": { "cniVersion": "1.0.0", "interfaces": interfaces },
        })
    }

    pub fn call(&self, command: &str, config: &Value) -> Outcome {
        self.call_plugin(&binary(), command, config)
    }

    pub fn call_plugin(&self, plugin: &Path, command: &str, config: &Value) -> Outcome {
        let (input, number) = (config_file(&config.to_string()), self.number);
        let mut process = std::process::Command::new(plugin);
        process.stdin(File::open(input.path()).unwrap()).envs([
            ("CNI_COMMAND", command),
            ("CNI_CONTAINERID", &format!("container{number}")),
            ("CNI_NETNS", &self.namespace()),
            ("CNI_IFNAME", "eth0"),
            ("CNI_PATH", STANDARD_PLUGINS),
            (
                "CNI_ARGS",
                &format!("IgnoreUnknown=1;K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web-{number}"),
            ),
        ]);
        self.node.enter(|| Outcome::of(&mut process))
    }
}

pub fn standard_plugin(name: &str) -> PathBuf {
    Path::new(STANDARD_PLUGINS).join(name)
}
