//! Living beside other tools' qdiscs and filters.

use aya::programs::TcAttachType::{Egress, Ingress};
use lab::frames::{self, DF, EF};
use lab::onlooker::{Onlooker, Sight};
use lab::traffic::Transfer;
use lab::wire::Wire;
use lab::{Host, Pair, millis, seconds, wait_for};
use std::collections::BTreeSet;

/// Filters that copy each packet to the device `copies`, and leave it to the next filter.
fn add_filters(pair: &Pair, qdisc: &str, directions: &[&str]) {
    pair.a.batch(
        "ip",
        "link add spy type veth peer name copies; link set spy up; link set copies up",
    );
    pair.a.run(&format!("tc qdisc add dev v0 {qdisc}"));
    for direction in directions {
        let mirror = "u32 match u32 0 0 action mirred egress mirror dev spy continue";
        pair.a.run(&format!("tc filter add dev v0 {direction} prio 100 protocol all {mirror}"));
    }
}

/// How many copies the filters make of one packet in each direction.
fn copies(pair: &Pair) -> usize {
    let capture = Wire::capture(&pair.a, "copies");
    Wire::sender(&pair.a, "v0").send(&frames::numbered(DF, 100, 0));
    Wire::sender(&pair.b, "v1").send(&frames::numbered(DF, 100, 1));
    capture.receive_all(millis(300)).len()
}

fn listing(pair: &Pair) -> String {
    ["qdisc show dev v0", "filter show dev v0 ingress", "filter show dev v0 egress"]
        .map(|what| pair.a.run(&format!("tc {what}")))
        .concat()
}

#[test]
fn their_clsact_and_filters_survive_and_see_each_packet_once() {
    let pair = Pair::new();
    add_filters(&pair, "clsact", &["ingress", "egress"]);
    let before = listing(&pair);
    pair.a.attach("v0 --rate 10mbit");
    pair.a.attach("v0 --rate 10mbit --ingress");
    assert_eq!(copies(&pair), 2);
    assert!(pair.a.statuses().iter().all(|status| status.total(|class| class.sent_packets) == 1));
    pair.a.fsb("detach v0").ok();
    assert_eq!((listing(&pair), copies(&pair)), (before, 2));
}

#[test]
fn their_ingress_qdisc_survives() {
    let pair = Pair::new();
    add_filters(&pair, "ingress", &["ingress"]);
    let before = listing(&pair);
    pair.a.attach("v0 --rate 10mbit --ingress");
    assert_eq!((copies(&pair), pair.a.status().total(|class| class.sent_packets)), (1, 1));
    pair.a.fsb("detach v0").ok();
    assert_eq!(listing(&pair), before);
}

/// Cilium skips the host's firewall for a packet with a certain bit in `tc_index`.
#[test]
fn their_programs_find_nothing_of_ours_in_a_packet() {
    for (spare_devices, flagged) in [(0, false), (1, false), (0, true)] {
        let pair = Pair { a: Host::new(), b: Host::new() };
        let Pair { a, b } = &pair;
        // This gives the links odd and even indexes.
        for host in [a, b].repeat(spare_devices) {
            host.run("ip link add spare type ifb");
        }
        pair.connect("");
        a.batch("ip", "link add above link v0 type macvlan; link set above up");
        let _flagging = flagged.then(|| Onlooker::flagging(a, "above", Egress));
        let mut onlookers =
            [Onlooker::watching(a, "v0", Egress), Onlooker::watching(b, "v1", Ingress)];
        let mut watch = || {
            let (sender, capture) = (Wire::sender(a, "above"), Wire::capture(b, "v1"));
            (0..20).for_each(|number| sender.send(&frames::numbered(EF, 1000, number)));
            assert!(capture.receive_all(millis(300)).len() >= 20);
            let transfer = Transfer::start(pair.forward());
            wait_for("it has sent GSO packets", seconds(20), || transfer.received() > 200_000);
            transfer.finish();
            onlookers.each_mut().map(Onlooker::sights)
        };
        let without = watch();
        assert!(without.iter().flatten().any(|it| it.flags[0] == Onlooker::FLAGS) == flagged);
        a.attach("v0 --rate 20mbit --wash on");
        b.attach("v1 --rate 20mbit --wash on --ingress");
        for (with, without) in watch().iter().zip(&without) {
            let labels = |sights: &BTreeSet<Sight>| -> BTreeSet<_> {
                sights.iter().map(|it| (it.flags[0], it.mark, it.priority)).collect()
            };
            assert_eq!(labels(with), labels(without));
            for sight in with {
                let is_usual = |field: fn(&Sight) -> [u32; 4]| {
                    field(sight) == [0; 4] || without.iter().any(|it| field(it) == field(sight))
                };
                assert!(is_usual(|it| it.control_block), "{sight:x?} beside {without:x?}");
                assert!(is_usual(|it| [it.flags[1]; 4]), "{sight:x?} beside {without:x?}");
            }
        }
    }
}

mod old_kernel {
    use super::*;

    #[test]
    fn a_filter_added_under_our_clsact_keeps_it_there() {
        let Pair { a, .. } = &Pair::new();
        a.attach("v0 --rate 10mbit --ingress");
        a.run("tc filter add dev v0 egress matchall action pass");
        a.fsb("detach v0").ok();
        assert!(a.run("tc filter show dev v0 egress").contains("matchall"));
        assert_eq!(a.run("tc filter show dev v0 ingress"), "");
    }

    #[test]
    fn an_ingress_qdisc_that_leaves_no_room_for_our_egress_filter_is_named() {
        let Pair { a, .. } = &Pair::new();
        a.run("tc qdisc add dev v0 ingress");
        a.fsb("attach v0 --rate 10mbit").fails(1, &["`ingress` qdisc", "`clsact`"]);
        assert_eq!(a.devices(), ["v0"]);
    }
}
