//! Decides which packets are light, and so pass the rest of their class.
//!
//! Each class has a clock that reads the bytes which a host with a backlog has been able to send.
//! A packet is light while its flow and its host stay behind that clock, that is, within their fair
//! shares, and while light packets leave the class's backlog half of its service.

use super::table::Entry;
use super::{Flow, Host};
use crate::units::saturating_sub;
use bytemuck::Zeroable;

/// The bytes that a flow may be ahead of its share, so that jitter does not make a call heavy and cost it
/// packets.
const FLOW_BURST: u64 = 300;
/// A flow that is light is measured as if its host had no more flows than this, or a storm from the
/// same host would make a call heavy.
const MOST_FLOWS_AGAINST_LIGHT: u64 = 16;
/// How many full packets a host may be ahead of its share. It leaves the class's burst to the other hosts, and
/// takes a tenth off their calls' delay.
const HOST_BURST: Burst = Burst { to_become_light: 3, to_stay_light: 4 };
/// How many full packets the class's light packets together may be ahead of its heavy ones.
const CLASS_BURST: Burst = Burst { to_become_light: 5, to_stay_light: 8 };
/// A packet must fit into those bursts this many times, which keeps their end for small ones. That takes a
/// sixth off calls' delay.
const SIZE_WEIGHT: u64 = 3;
/// A flow's first packet counts this many times, so a storm of them gets a fifth of the class.
const NEWCOMER_WEIGHT: u64 = 4;

/// The gap between the two is what keeps a storm from shutting out a flow that is light already.
struct Burst {
    to_become_light: u64,
    to_stay_light: u64,
}

/// One for each class.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct LightMeter {
    pub clock: u64,
    /// The latest `paid_at` of any of the class's flows and hosts.
    horizon: u64,
    /// The bytes by which light packets are ahead of heavy ones.
    pub lead: u64,
}

impl LightMeter {
    /// Whether an arrival of `bytes` is light.
    #[inline(always)]
    pub fn allows(&self, flow: &Entry<Flow>, host: &Entry<Host>, bytes: u64, full: u64) -> bool {
        let burst = |burst: Burst| {
            full * if flow.own.light { burst.to_stay_light } else { burst.to_become_light }
        };
        flow.queued == 0
            && flow.paid_at <= self.clock + FLOW_BURST * Self::sharers(flow, host)
            && host.paid_at + SIZE_WEIGHT * bytes <= self.clock + burst(HOST_BURST)
            && self.lead + SIZE_WEIGHT * bytes <= burst(CLASS_BURST)
    }

    /// The flows that share the host's turns, with this one.
    #[inline(always)]
    fn sharers(flow: &Entry<Flow>, host: &Entry<Host>) -> u64 {
        let all = u64::from(host.own.flows.len) + 1;
        if flow.own.light { all.min(MOST_FLOWS_AGAINST_LIGHT) } else { all }
    }

    /// A light packet of `bytes` has been queued.
    #[inline(always)]
    pub fn charge(
        &mut self,
        flow: &mut Entry<Flow>,
        host: &mut Entry<Host>,
        bytes: u64,
        known: bool,
    ) {
        flow.paid_at = flow.paid_at.max(self.clock) + bytes * Self::sharers(flow, host);
        host.paid_at = host.paid_at.max(self.clock) + bytes;
        self.horizon = self.horizon.max(flow.paid_at).max(host.paid_at);
        self.lead += if known { bytes } else { NEWCOMER_WEIGHT * bytes };
    }

    /// A heavy packet of `bytes` has been sent while `hosts` had a backlog. Its flow is charged too, by two
    /// `full` packets at most. Otherwise transfers would turn light whenever their queue ran dry, get more than
    /// their share, and add a tenth to calls' and video's delay.
    #[inline(always)]
    pub fn advance(
        &mut self,
        flow: &mut Entry<Flow>,
        [bytes, full]: [u64; 2],
        hosts: u16,
        flows: u16,
    ) {
        let ahead = saturating_sub(flow.paid_at, self.clock) + bytes * u64::from(flows);
        flow.paid_at = self.clock + ahead.min(2 * full * u64::from(flows));
        self.horizon = self.horizon.max(flow.paid_at);
        self.clock += bytes.div_ceil(u64::from(hosts).max(1));
        self.lead = saturating_sub(self.lead, bytes);
    }

    /// The class is empty, so nobody has had more than their share.
    #[inline(always)]
    pub fn forgive(&mut self) {
        (self.clock, self.lead) = (self.clock.max(self.horizon), 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FULL: u64 = 1500;

    /// A class whose clock has run for a while, and a host with `flows` that have a backlog.
    fn start(flows: u16, light: bool) -> (LightMeter, Entry<Flow>, Entry<Host>) {
        let (mut flow, mut host) = (Entry::<Flow>::zeroed(), Entry::<Host>::zeroed());
        (flow.own.light, host.own.flows.len) = (light, flows);
        (LightMeter { clock: 1_000_000, ..LightMeter::zeroed() }, flow, host)
    }

    #[test]
    fn a_flow_is_light_while_it_keeps_within_its_part_of_its_hosts_share() {
        // The bytes that the host must send before the flow's next 1,000 are light.
        let wait = |flows, light| {
            let (mut meter, mut flow, mut host) = start(flows, light);
            meter.charge(&mut flow, &mut host, 1000, true);
            let is_light = |_: &u64| {
                meter.advance(&mut Entry::zeroed(), [300, FULL], 3, 1);
                meter.allows(&flow, &host, 1000, FULL)
            };
            100 * (1..).find(is_light).unwrap()
        };
        assert_eq!([0, 3, 63].map(|flows| wait(flows, false)), [700, 2800, 44_800]);
        assert_eq!(wait(63, true), 11_200, "a storm does not shrink a light flow's part");
    }

    #[test]
    fn the_bursts_of_a_host_and_of_a_class_leave_room_for_flows_that_are_light_already() {
        let burst = |light, one_host: bool, known| {
            let (mut meter, fresh_flow, fresh_host) = start(0, light);
            let mut host = fresh_host;
            let is_light = |_: &u32| {
                let (mut flow, mut other) = (fresh_flow, fresh_host);
                let host = if one_host { &mut host } else { &mut other };
                let allowed = meter.allows(&flow, host, 500, FULL);
                meter.charge(&mut flow, host, 500, known);
                allowed
            };
            (0..).take_while(is_light).count()
        };
        assert_eq!([false, true].map(|light| burst(light, true, true)), [7, 10]);
        assert_eq!([false, true].map(|light| burst(light, false, true)), [13, 22]);
        assert_eq!(burst(false, false, false), 4, "new flows count four times");
    }

    #[test]
    fn a_flow_that_has_just_drained_is_heavy_for_a_round_or_until_its_class_is_empty() {
        let (mut meter, mut flow, host) = start(1, false);
        meter.advance(&mut flow, [FULL, FULL], 1, 2);
        let mut emptied = meter;
        emptied.forgive();
        assert!(emptied.allows(&flow, &host, 100, FULL));
        let light_after = [899, 1].map(|bytes| {
            meter.advance(&mut Entry::zeroed(), [bytes, FULL], 1, 1);
            meter.allows(&flow, &host, 100, FULL)
        });
        assert_eq!(light_after, [false, true]);
    }
}
