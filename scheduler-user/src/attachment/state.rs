//! Whether an attachment is doing its job.

use super::Attachment;
use super::helpers::Helper;
use crate::kernel::hook::Hook;
use crate::kernel::netlink::Netlink;
use anyhow::Result;
use scheduler_common::Nanos;
use scheduler_common::layout::{Backend, STALL_LIMIT};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Scheduling,
    /// Scheduling, but GSO packets reach the queue whole.
    SplitterBroken,
    QdiscReplaced,
    HookRemoved,
    HelperBroken,
    RelayDead,
    RelayStalled,
}

impl State {
    pub fn schedules(self) -> bool {
        matches!(self, Self::Scheduling | Self::SplitterBroken)
    }

    /// What is wrong, if anything.
    pub fn problem(self) -> Option<&'static str> {
        Some(match self {
            Self::Scheduling => return None,
            Self::SplitterBroken => {
                "GSO packets are no longer split, as a helper device or hook of ours is down or gone"
            }
            Self::QdiscReplaced => "not scheduling: the qdisc was replaced or removed",
            Self::HookRemoved => "not scheduling: our tc filter was removed",
            Self::HelperBroken => "not scheduling: a helper device of ours is down or gone",
            Self::RelayDead => "not scheduling: the relay has ended, and traffic flows unscheduled",
            Self::RelayStalled => "not scheduling: the relay hangs, and traffic flows unscheduled",
        })
    }
}

impl Attachment {
    /// Reads only shared memory, so it is cheap enough to poll.
    pub fn relay_hangs(&self) -> bool {
        let since = Nanos(self.header().redirect.unanswered_since.get());
        self.backend() == Backend::RELAY
            && since != Nanos::ZERO
            && crate::kernel::clock::now() > since + STALL_LIMIT
    }

    /// Whether the incoming traffic of this build's attachment has a working macvlan device.
    pub(super) fn has_gate(&self, netlink: &mut Netlink) -> Result<bool> {
        is_hooked_and_up(netlink, self.header().passage.gate.id())
    }

    fn is_to_split(&self) -> bool {
        self.known_record().is_ok_and(|record| record.policy.splits())
    }

    /// Whether packets of incoming traffic can get to the queue and back, given an ifb device that is up.
    fn has_round_trip(&self, netlink: &mut Netlink) -> Result<bool> {
        let passage = self.map.reader().and_then(|reader| reader.passage());
        let Ok(Some(passage)) = passage else { return Ok(true) };
        // Otherwise it counts as a broken splitter, which `set` can mend.
        let needs_gate = passage.has_neighbours || !self.is_to_split();
        Ok(is_hooked_and_up(netlink, self.header().redirect.target.id())?
            && (!needs_gate || is_hooked_and_up(netlink, passage.gate)?))
    }

    pub fn state(&self, netlink: &mut Netlink) -> Result<State> {
        let (header, redirect) = (self.header(), &self.header().redirect);
        let hooked = self.hook().has(netlink, header.hook_program.id())?;
        let live = header.live.get() != 0;
        let mut up =
            |helper: Helper| anyhow::Ok(helper.find(netlink, self.id())?.map(|link| link.up));
        if self.backend() == Backend::RELAY {
            return Ok(match up(Helper::Tap)?.filter(|_| live) {
                None => State::RelayDead,
                Some(false) => State::HelperBroken,
                Some(true) if !hooked => State::HookRemoved,
                Some(true) if self.relay_hangs() => State::RelayStalled,
                Some(true) => State::Scheduling,
            });
        }
        let ifb_up = up(Helper::Ifb)? == Some(true);
        let splitting =
            hooked && ifb_up && redirect.splitter.get() != 0 && up(Helper::Splitter)? == Some(true);
        let has_way = self.is_root_qdisc() || ifb_up && self.has_round_trip(netlink)?;
        Ok(match () {
            () if !has_way => State::HelperBroken,
            () if !live => State::QdiscReplaced,
            () if !self.is_root_qdisc() && !hooked => State::HookRemoved,
            () if !splitting && self.is_to_split() => State::SplitterBroken,
            () => State::Scheduling,
        })
    }
}

fn is_hooked_and_up(netlink: &mut Netlink, device: u32) -> Result<bool> {
    let hook = |ingress| Hook { device, ingress };
    Ok(netlink.link(device)?.is_some_and(|link| link.up)
        && !hook(true).is_empty(netlink)?
        && !hook(false).is_empty(netlink)?)
}
