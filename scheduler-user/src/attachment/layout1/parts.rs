//! The devices and the hook that an attachment of layout 1 needs, whatever today's have.

use crate::attachment::{Attachment, State};
use crate::kernel::netlink::Netlink;
use anyhow::Result;
use scheduler_common::layout::Backend;

impl Attachment {
    pub(in crate::attachment) fn state_in_layout_1(&self, netlink: &mut Netlink) -> Result<State> {
        let header = self.header();
        let hooked = self.hook().has(netlink, header.hook_program.id())?;
        let live = header.live.get() != 0;
        let mut is_up = |suffix| {
            let helper = netlink.link_named(&format!("fsb{}{suffix}", self.id()))?;
            anyhow::Ok(helper.map(|link| link.up))
        };
        let [tap, ifb, splitter] = [is_up('t')?, is_up('i')?, is_up('s')?];
        // Each condition, and the state without it.
        let needs = if self.backend() == Backend::RELAY {
            [
                (live && tap.is_some(), State::RelayDead),
                (tap == Some(true), State::HelperBroken),
                (hooked, State::HookRemoved),
                (!self.relay_hangs(), State::RelayStalled),
            ]
        } else {
            let splitting =
                hooked && [ifb, splitter] == [Some(true); 2] && header.redirect.splitter.get() != 0;
            let splits = self.record().is_ok_and(|record| record.policy.splits());
            [
                (self.is_root_qdisc() || ifb == Some(true), State::HelperBroken),
                (live, State::QdiscReplaced),
                (self.is_root_qdisc() || hooked, State::HookRemoved),
                (splitting || !splits, State::SplitterBroken),
            ]
        };
        Ok(needs.into_iter().find(|&(met, _)| !met).map_or(State::Scheduling, |(_, state)| state))
    }
}
