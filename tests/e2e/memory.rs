//! An attachment starts small, and grows with its settings.

use lab::frames::{self, DF};
use lab::wire::Wire;
use lab::{Pair, is_relay, millis, seconds, wait_for};

#[test]
fn a_higher_threshold_makes_room_and_only_a_qdisc_that_outgrows_its_size_loses_its_queue() {
    let Pair { a, .. } = &Pair::new();
    a.attach("v0 --rate 1kbit --thresholds 10 --flows off");
    let wire = Wire::sender(a, "v0");
    // The first packet takes twelve seconds, and the others queue behind it.
    let fill = |count: u32, backlog| {
        for number in 0..count {
            wire.send(&frames::numbered(DF, if number == 0 { 1500 } else { 60 }, number));
            if number % 500 == 499 {
                std::thread::sleep(millis(20));
            }
        }
        wait_for("they are queued", seconds(5), || {
            a.status().classes[0].backlog_packets == backlog
        });
    };
    fill(20, 10);
    assert!(a.fsb("set v0 --thresholds 4060").ok().contains("changed"));
    fill(4100, 4060);

    let said = a.fsb("set v0 --thresholds 9000").ok();
    assert_eq!(said.contains("dropped what was queued"), !is_relay(), "{said}");
    let class = a.status().classes[0].clone();
    assert_eq!(class.arrived_packets, 4120, "its counters carry on");
    assert_eq!(class.drops["reset"], if is_relay() { 0 } else { 4060 });
    fill(9100, 9000);
    assert!(a.fsb("set v0 --thresholds 65500").ok().contains("changed"));
}

#[test]
fn the_first_rules_and_a_long_record_take_effect_with_the_queue_kept() {
    let Pair { a, .. } = &Pair::new();
    a.attach("v0 --rate 1kbit");
    let wire = Wire::sender(a, "v0");
    (0..6).for_each(|number| wire.send(&frames::numbered(DF, 1500, number)));
    let backlogs = |expected: [u64; 4]| {
        let now = || a.status().each(|class| class.backlog_packets);
        wait_for("they are queued", seconds(5), || now() == expected);
    };
    backlogs([0, 0, 5, 0]);

    let others: String =
        (1..200).map(|host| format!("{{ dst: 198.51.100.{host}, class: bulk }}, ")).collect();
    for (rules, expected) in [
        ("{ src-port: 1000, class: video }".into(), [0, 1, 5, 0]),
        (others + "{ src-port: 1000, class: bulk }", [0, 1, 5, 1]),
    ] {
        a.configure("set", "v0", &format!("rate: 1kbit, rules: [{rules}]"));
        wire.send(&frames::numbered(DF, 100, 0));
        backlogs(expected);
    }
    // Each of the three banks gets them in turn.
    for (factor, bulk) in [(2, 2), (3, 3), (4, 4)] {
        a.fsb(&format!("set v0 --m {factor}")).ok();
        wire.send(&frames::numbered(DF, 100, 0));
        backlogs([0, 1, 5, bulk]);
    }
    assert!(a.fsb("show v0").ok().contains("198.51.100.199"));
    assert_eq!(a.status().total(|class| class.dropped_packets), 0);
}

mod qdisc {
    use super::*;
    use lab::traffic::Datagrams;

    #[test]
    fn incoming_packets_count_once_while_it_is_replaced() {
        let pair = Pair::new();
        pair.b.attach("v1 --ingress --rate 100mbit");
        let flow = Datagrams { interval: millis(1), ..Datagrams::light(DF) }.start(pair.forward());
        assert!(pair.b.fsb("set v1 --ingress --rate 1gbit").ok().contains("replaced"));
        let (flow, status) = (flow.finish(millis(100)), pair.b.status());
        assert!(flow.sent > 100 && flow.lost() == 0 && flow.in_order());
        assert_eq!(status.total(|class| class.arrived_packets), flow.sent);
    }
}
