//! The container that an attachment serves.

use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pod {
    /// Kubernetes' name for it. Another runtime may give none.
    pub name: Option<String>,
    pub namespace: Option<String>,
    /// These three are the runtime's key: its network, its container's id and the interface in there.
    pub network: String,
    pub container: String,
    pub interface: String,
}

impl fmt::Display for Pod {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (&self.namespace, &self.name) {
            (Some(namespace), Some(name)) => write!(f, "the pod {namespace}/{name}"),
            (_, name) => write!(f, "the container {}", name.as_ref().unwrap_or(&self.container)),
        }
    }
}
