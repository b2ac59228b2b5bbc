//! What tc filters do with the packets that they match.

use super::{attribute, text, word};
use netlink_packet_core::NlasIterator;

const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_MIRRED_PARMS: u16 = 2;
/// The places of `eaction` and `ifindex` in `struct tc_mirred`.
const MIRRED_WAY: usize = 20;
const MIRRED_DEVICE: usize = 24;
const TCA_EGRESS_REDIR: u32 = 1;
const TCA_CTINFO_PARMS_DSCP_MASK: u16 = 5;
const TCA_CTINFO_PARMS_DSCP_STATEMASK: u16 = 6;
const TCA_CTINFO_PARMS_CPMARK_MASK: u16 = 7;

#[derive(Clone, Debug)]
pub struct Action {
    pub kind: String,
    options: Vec<u8>,
}

/// What an action copies from the mark of a packet's connection to the packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restored {
    /// The bits that become its firewall mark.
    pub mark: u32,
    /// The six that become its DSCP.
    pub dscp: u32,
    /// Unless these are none, the DSCP is copied only if one of them is set.
    pub state: u32,
}

impl Action {
    /// The actions of a filter of this kind, in their order.
    pub(super) fn all_of(filter_kind: &str, options: &[u8]) -> Vec<Self> {
        let list = match filter_kind {
            "bpf" => 1,
            "matchall" => 2,
            "basic" | "flower" => 3,
            "fw" => 4,
            "u32" => 7,
            _ => return Vec::new(),
        };
        let actions = NlasIterator::new(attribute(options, list).unwrap_or_default());
        let parse = |action: &[u8]| Self {
            kind: attribute(action, TCA_ACT_KIND).map(text).unwrap_or_default(),
            options: attribute(action, TCA_ACT_OPTIONS).unwrap_or_default().into(),
        };
        actions.map_while(Result::ok).map(|action| parse(action.value())).collect()
    }

    fn mirred(&self) -> Option<&[u8]> {
        attribute(&self.options, TCA_MIRRED_PARMS).filter(|_| self.kind == "mirred")
    }

    /// The device that it sends packets or their copies to.
    pub(super) fn target(&self) -> Option<u32> {
        self.mirred().map(|mirred| word(mirred, MIRRED_DEVICE))
    }

    /// Whether it is `mirred egress redirect`.
    pub(super) fn redirects(&self) -> bool {
        self.mirred().is_some_and(|mirred| word(mirred, MIRRED_WAY) == TCA_EGRESS_REDIR)
    }

    pub fn restores(&self) -> Option<Restored> {
        let mask = |kind| attribute(&self.options, kind).map_or(0, |value| word(value, 0));
        match self.kind.as_str() {
            "connmark" => Some(Restored { mark: u32::MAX, ..Restored::default() }),
            "ctinfo" => Some(Restored {
                mark: mask(TCA_CTINFO_PARMS_CPMARK_MASK),
                dscp: mask(TCA_CTINFO_PARMS_DSCP_MASK),
                state: mask(TCA_CTINFO_PARMS_DSCP_STATEMASK),
            }),
            _ => None,
        }
    }
}
