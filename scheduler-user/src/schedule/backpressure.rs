//! Whether a device holds packets back, which without a rate is all that makes a queue.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Backpressure {
    /// Its driver stops the queue while the link is busy.
    #[default]
    Firm,
    /// At most while its far end falls behind, which has nothing to do with its reported speed.
    Loose,
    /// It hands each packet on at once, and any speed that it reports is another device's.
    Absent,
}

impl Backpressure {
    /// Cards have no kind, and nearly every device that has one is made of software.
    pub fn of_kind(kind: &str) -> Self {
        match kind {
            "" | "wwan" => Self::Firm,
            "veth" | "tun" | "ppp" | "ifb" => Self::Loose,
            _ => Self::Absent,
        }
    }

    pub fn is_firm(&self) -> bool {
        *self == Self::Firm
    }

    /// What follows from it, unless the device's speed gives bounds.
    pub fn caveat(self) -> Option<&'static str> {
        match self {
            Self::Firm => None,
            Self::Loose => Some(
                "this kind of device pushes back at most when its far end falls behind, \
                 so without a rate nothing will queue until then, and there is no delay bound",
            ),
            Self::Absent => Some(
                "this kind of device never pushes back, \
                 so without a rate nothing will queue, and there is no delay bound",
            ),
        }
    }
}
