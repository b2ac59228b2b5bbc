//! Counts packets at each point of their way, going out of v0 and coming in.

use lab::{Host, Pair, Status, is_relay, seconds, wait_for};
use std::time::Duration;

/// Long enough for an emulated processor that is short of time.
const PATIENCE: Duration = seconds(60);

/// Running totals of one direction.
#[derive(Debug)]
pub struct Books {
    pub status: Status,
    /// Going out, reached the far end or were dropped by the link. Coming in, reached IP.
    carried: u64,
}

impl Books {
    /// Waits for the queues to empty, and checks that every packet in them was sent or counted as
    /// dropped.
    pub fn close(pair: &Pair) -> [Self; 2] {
        let host = &pair.a;
        let mut now = Vec::new();
        wait_for("the daemon has attached, and the queues have drained", PATIENCE, || {
            let before = std::mem::replace(&mut now, host.statuses());
            let idle = |it: &Status| it.attached && it.total(|class| class.backlog_packets) == 0;
            before == now && now.len() == 2 && now.iter().all(idle)
        });
        for class in now.iter().flat_map(|it| it.classes.iter().chain(&it.removed_classes)) {
            let gone = class.sent_packets + class.dropped_packets;
            assert_eq!(class.arrived_packets, gone, "{class:#?}");
        }
        let [egress, ingress] = now.try_into().unwrap();
        if !is_relay() {
            let tc = &host.json("tc -json -stats qdisc show dev v0 root")[0];
            let totals =
                ["packets", "drops", "qlen", "backlog"].map(|key| tc[key].as_u64().unwrap());
            let sent = egress.total(|class| class.sent_packets);
            assert_eq!(totals, [sent, egress.total(|class| class.dropped_packets), 0, 0]);
        }
        assert_eq!([host, &pair.b].map(Host::held_bytes), [0; 2], "the kernel still holds packets");
        let link = &host.json("ip -json -stats link show v0")[0]["stats64"]["tx"];
        let left = link["packets"].as_u64().unwrap() + link["dropped"].as_u64().unwrap();
        [
            Self { status: egress, carried: left },
            Self { status: ingress, carried: reached_ip(host) },
        ]
    }

    /// Checks what became of the packets `offered` since `before`, and returns how many of them the
    /// engine saw. Around a flap the kernel itself discards packets, and only some kernels count them.
    pub fn balance(&self, before: &Self, offered: u64, flapped: bool) -> u64 {
        self.status.assert_follows(&before.status);
        let grown = |total: fn(&Status) -> u64| total(&self.status) - total(&before.status);
        let arrived = grown(|it| it.total(|class| class.arrived_packets));
        let sent = grown(|it| it.total(|class| class.sent_packets));
        let (bypassed, lost) = (grown(|it| it.bypassed_packets), grown(|it| it.lost_packets));
        let (reached, carried) = (arrived + bypassed + lost, self.carried - before.carried);
        let balanced = if flapped {
            reached <= offered && carried <= sent + bypassed + (offered - reached)
        } else {
            (reached, carried) == (offered, sent + bypassed)
        };
        assert!(
            balanced,
            "{}: {offered} offered, {arrived} arrived, {bypassed} bypassed, {lost} lost, \
             {sent} sent and {carried} carried",
            self.status.direction
        );
        arrived
    }
}

/// IPv4 counts by ECN field only headers whose checksum is right, so a bad mark shows as a loss.
fn reached_ip(host: &Host) -> u64 {
    let counters = host.json("nstat --json --ignore --noupdate --zeros");
    ["IpExtInNoECTPkts", "IpExtInECT0Pkts", "IpExtInECT1Pkts", "IpExtInCEPkts", "Ip6InReceives"]
        .map(|name| counters["kernel"][name].as_u64().unwrap())
        .iter()
        .sum()
}
