//! Changing settings under traffic.

use lab::frames::{self, AF41, CS1, DF, EF};
use lab::traffic::Datagrams;
use lab::wire::Wire;
use lab::{Pair, millis, seconds};

#[test]
fn a_change_drops_nothing_and_a_new_rate_frees_a_waiting_packet() {
    let Pair { a, b } = &Pair::new();
    a.attach("v0 --rate 1kbit --thresholds 20,40,60,80 --m 100 --flows off");
    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    // This one takes twelve seconds, and the others queue behind it.
    sender.send(&frames::numbered(DF, 1500, 0));
    capture.receive(seconds(1)).unwrap();
    for (class, dscp) in [(3, CS1), (2, DF), (1, AF41), (0, EF)] {
        (0..15).for_each(|count| sender.send(&frames::numbered(dscp, 100, 15 * class + count)));
    }

    a.fsb("set v0 --thresholds 2,4 --m 2").ok();
    let status = a.status();
    assert_eq!((status.thresholds(), status.m), (vec![2, 4], 2));
    assert_eq!(status.each(|class| class.backlog_packets), [15, 15]);
    assert_eq!(status.class("video").backlog_packets, 15, "a removed class still shows");
    assert_eq!(capture.receive(millis(50)), None);

    a.fsb("set v0 --rate 10mbit").ok();
    let order: Vec<_> =
        capture.receive_all(millis(500)).iter().map(|frame| frames::number_of(frame)).collect();
    assert_eq!(order, (0..60).collect::<Vec<_>>());
    let status = a.status();
    assert_eq!(
        (status.total(|class| class.sent_packets), status.total(|class| class.dropped_packets)),
        (61, 0)
    );
    assert_eq!(
        status.total(|class| class.late_packets),
        0,
        "packets from before a change are not late"
    );
    assert_eq!(status.thresholds(), [2, 4], "stated thresholds outlast a new rate");
}

#[test]
fn delays_become_thresholds_again_when_the_rate_changes() {
    let Pair { a, .. } = &Pair::new();
    a.configure(
        "attach",
        "v0",
        "rate: 20mbit, classes: [{ name: a, delay: 5ms }, { name: b, threshold: 500 }]",
    );
    assert_eq!(a.status().thresholds(), [7, 500]);
    a.fsb("set v0 --rate 200mbit").ok();
    assert_eq!(a.status().thresholds(), [81, 500]);
    a.fsb("set v0 --rate 1mbit").fails(1, &["a's delay cannot be met", "24.3 ms"]);
    a.fsb("set v0 --rate 400gbit --preset diffserv4").ok();
    let status = a.status();
    assert_eq!(
        (status.rate_bits_per_second, status.thresholds()[3]),
        (Some(400_000_000_000), 65_500)
    );
}

#[test]
fn changes_from_two_processes_at_once_lose_no_packet() {
    let pair = Pair::new();
    pair.a.attach("v0 --rate 20mbit --thresholds 200,400,600,800");
    let flows = [EF, DF].map(|dscp| Datagrams::heavy(dscp, 3_000_000).start(pair.forward()));
    std::thread::scope(|scope| {
        for changes in [
            ["--m 2 --rate 30mbit", "--m 3 --rate 20mbit"],
            ["--thresholds 300,900", "--thresholds 200,400,600"],
        ] {
            let host = &pair.a;
            scope.spawn(move || {
                changes
                    .iter()
                    .cycle()
                    .take(20)
                    .for_each(|change| drop(host.fsb(&format!("set v0 {change}")).ok()));
            });
        }
    });
    let received = flows.map(|flow| flow.finish(millis(300)));
    assert!(received.iter().all(|flow| flow.sent > 0 && flow.lost() == 0 && flow.in_order()));
    let status = pair.a.status();
    assert_eq!(
        (status.m, status.thresholds()),
        (3, vec![200, 400, 600]),
        "neither undid the other's changes"
    );
    assert_eq!(status.total(|class| class.sent_packets), received[0].sent + received[1].sent);
}
