//! What a runtime says in the environment.

use super::failure::{Code, Failure};
use crate::attachment::Pod;

pub const COMMAND: &str = "CNI_COMMAND";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Add,
    Check,
    Del,
    Gc,
    Status,
    Version,
}

impl Operation {
    pub fn from_environment() -> Result<Self, Failure> {
        Ok(match variable(COMMAND)?.as_str() {
            "ADD" => Self::Add,
            "CHECK" => Self::Check,
            "DEL" => Self::Del,
            "GC" => Self::Gc,
            "STATUS" => Self::Status,
            "VERSION" => Self::Version,
            other => {
                return Err(Code::InvalidEnvironment.because(format!(
                    "{COMMAND} is `{other}`; give ADD, CHECK, DEL, GC, STATUS or VERSION"
                )));
            }
        })
    }
}

/// An operation's container, and its interface in there.
pub struct Call {
    container: String,
    pub interface: String,
}

impl Call {
    pub fn from_environment() -> Result<Self, Failure> {
        Ok(Self { container: variable("CNI_CONTAINERID")?, interface: variable("CNI_IFNAME")? })
    }

    /// The path of the container's network namespace, which DEL may come without.
    pub fn namespace(&self) -> Result<String, Failure> {
        variable("CNI_NETNS")
    }

    pub fn pod(&self, network: &str) -> Pod {
        let arguments = variable("CNI_ARGS").unwrap_or_default();
        let argument = |key: &str| {
            let mut pairs = arguments.split(';').filter_map(|pair| pair.split_once('='));
            pairs.find(|pair| pair.0 == key && !pair.1.is_empty()).map(|pair| pair.1.to_owned())
        };
        Pod {
            name: argument("K8S_POD_NAME"),
            namespace: argument("K8S_POD_NAMESPACE"),
            network: network.into(),
            container: self.container.clone(),
            interface: self.interface.clone(),
        }
    }

    pub fn is_for(&self, pod: &Pod, network: &str) -> bool {
        (&*pod.network, &pod.container, &pod.interface)
            == (network, &self.container, &self.interface)
    }
}

fn variable(name: &str) -> Result<String, Failure> {
    std::env::var(name).ok().filter(|value| !value.is_empty()).ok_or_else(|| {
        Code::InvalidEnvironment.because(format!("{name} is not set; a container runtime sets it"))
    })
}
