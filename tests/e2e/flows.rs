//! Fairness between hosts and flows, and congestion marks.

use lab::frames::{self, DF};
use lab::traffic::mix::{Kind, Measured, Mix, Source};
use lab::traffic::{Datagrams, Transfer};
use lab::wire::Wire;
use lab::{Home, Host, Pair, Tunnel, millis, seconds, wait_for};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use serde_json::Value;

const RATE: u64 = 4_000_000;

/// A veth queues its packets by processor, so they can pass each other when their sender moves.
/// Threads and relays that are started after this stay on one.
fn stay_on_this_processor() {
    let mut only = CpuSet::new();
    only.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &only).unwrap();
}

fn attach(home: &Home, incoming: bool, flags: &str) {
    stay_on_this_processor();
    let direction = if incoming { "--ingress" } else { "" };
    home.network.router.attach(&format!("wan --rate {RATE} {direction} {flags}"));
}

/// Host 0 floods the link with three flows, and host 1 with one. Returns host 1's percentage of
/// what arrived, and what `status --hosts` said meanwhile.
fn flood(home: &Home, incoming: bool) -> (u64, Value) {
    let kind = Kind::Bursts(Datagrams::heavy(DF, RATE * 3 / 4).into());
    let sources = [0, 0, 0, 1].map(|host| Source { host, dscp: DF, kind });
    let mix = Mix { home, incoming, warm_up: millis(400), length: seconds(2) };
    std::thread::scope(|scope| {
        let flows = scope.spawn(|| mix.run(&sources));
        let router = &home.network.router;
        wait_for("the flood is under way", seconds(30), || {
            router.status().total(|class| class.overflows) > 50
        });
        let mut status: Value =
            serde_json::from_str(&router.fsb("status --hosts --json").ok()).unwrap();
        let flows: Vec<Measured> = flows.join().unwrap();
        assert!(flows.iter().all(|flow| flow.reordered == 0));
        let all: u64 = flows.iter().map(|flow| flow.bytes).sum();
        (100 * flows[3].bytes / all, status["interfaces"][0]["usage"].take())
    })
}

#[track_caller]
fn assert_hosts_share_equally(home: &Home, incoming: bool) {
    let (percent, usage) = flood(home, incoming);
    assert!((46..=54).contains(&percent), "{percent}%, incoming: {incoming}, {usage:#}");
    for (number, flows) in [(0, 3), (1, 1)] {
        let address = home.host(number).to_string();
        let host = usage["hosts"].as_array().unwrap().iter().find(|it| it["address"] == address);
        let host = host.unwrap_or_else(|| panic!("{address} is not in {usage:#}"));
        let rate = host["rate_bits_per_second"].as_u64().unwrap();
        assert!(host["flows"] == flows && (44..=56).contains(&(100 * rate / RATE)), "{usage:#}");
    }
    let busiest = &usage["flows"][0];
    assert_eq!(
        [&busiest["host"], &busiest["protocol"], &busiest["class"]],
        [&home.host(1).to_string(), "udp", "besteffort"]
    );
}

#[test]
fn hosts_behind_nat_share_equally_in_both_directions_and_status_names_them() {
    for (ipv6, incoming) in [(false, false), (false, true), (true, false), (true, true)] {
        let home = Home::new(ipv6);
        attach(&home, incoming, "");
        if ipv6 {
            // The firewall may come after us.
            home.network.router.run(
                "nft add table ip6 nat ; \
                 add chain ip6 nat out { type nat hook postrouting priority srcnat ; } ; \
                 add rule ip6 nat out oifname wan masquerade",
            );
        }
        assert_hosts_share_equally(&home, incoming);
    }
}

#[test]
fn without_conntrack_hosts_go_by_address_and_a_setting_changes_the_side_or_turns_them_off() {
    let home = Home::new(true);
    attach(&home, true, "");
    assert_hosts_share_equally(&home, true);
    // All the flows come from the one server.
    for (side, host) in [("source", home.server().to_string().into()), ("off", Value::Null)] {
        home.network.router.fsb("detach wan").ok();
        attach(&home, true, &format!("--hosts {side}"));
        let (percent, usage) = flood(&home, true);
        assert!((22..=28).contains(&percent), "{percent}% with hosts {side}");
        assert_eq!(usage["hosts"][0]["address"], host);
    }
}

#[test]
fn status_lists_hosts_and_flows_for_people_or_says_why_not() {
    let pair = Pair::new();
    pair.a.attach("v0 --rate 10mbit");
    assert!(pair.a.fsb("status --hosts").ok().contains("no host is sending"));
    let _call = Datagrams::light(frames::EF).start(pair.forward());
    let text = pair.a.fsb("status --hosts").ok();
    let has_line = |start: &str, end: &str| {
        text.lines().any(|line| line.trim().starts_with(start) && line.ends_with(end))
    };
    assert!(
        has_line("192.0.2.1 ", " 1") && has_line("udp 192.0.2.1:", "192.0.2.1  voice"),
        "{text}"
    );
    pair.a.fsb("set v0 --flows las").ok();
    assert!(pair.a.fsb("status --hosts").ok().contains("only `flows: fair`"));
}

fn sum_of(host: &Host, counters: &str) -> u64 {
    let counters = host.json(&format!("nstat --json --ignore --noupdate --zeros {counters}"));
    counters["kernel"].as_object().unwrap().values().map(|count| count.as_u64().unwrap()).sum()
}

/// The packets with a congestion mark that `host` has received.
fn marks_received(host: &Host) -> u64 {
    sum_of(host, "IpExtInCEPkts Ip6InCEPkts")
}

fn timers_run_out(sender: &Host) -> u64 {
    sum_of(sender, "TcpExtTCPLossProbes TcpExtTCPTimeouts")
}

#[test]
fn tcp_that_asks_for_ecn_is_marked_instead_of_dropped_unless_that_is_turned_off() {
    for (ipv6, incoming, flags) in [
        (false, false, ""),
        (false, true, ""),
        (true, false, "--flows wfq --split off"),
        (true, true, ""),
        (false, false, "--ecn off"),
    ] {
        let home = Home::new(ipv6);
        home.network.client.sysctl("net/ipv4/tcp_ecn", "1");
        attach(&home, incoming, flags);
        let kind = Kind::Transfers { count: 1, congestion_control: "cubic" };
        let mix = Mix { home: &home, incoming, warm_up: millis(500), length: seconds(1) };
        // The segments that end a connection cannot be marked, so the counters are read before them.
        let status = std::thread::scope(|scope| {
            scope.spawn(|| mix.run(&[Source { host: 0, dscp: DF, kind }]));
            std::thread::sleep(millis(1400));
            home.network.router.status()
        });
        let (marked, early) =
            (status.total(|it| it.marked_packets), status.total(|it| it.drops["early"]));
        let received =
            marks_received(if incoming { &home.network.client } else { &home.network.server });
        let outcome = format!("{flags}: {marked} marked, {received} received, {early} dropped");
        if flags == "--ecn off" {
            assert!(marked + received == 0 && early > 0, "{outcome}");
        } else {
            // A retransmission cannot be marked. It follows a packet lost otherwise, or a timer that
            // ran out while a whole GSO packet held the link.
            let timers =
                timers_run_out(if incoming { &home.network.server } else { &home.network.client });
            let retransmissions = status.total(|it| it.dropped_packets) - early + timers;
            assert!(received > marked / 2 && early <= retransmissions, "{outcome}");
        }
    }
}

#[test]
fn marks_reach_packets_on_a_raw_ip_device_in_both_directions() {
    for incoming in [false, true] {
        let tunnel = Tunnel::new();
        tunnel.b.sysctl("net/ipv4/tcp_ecn", "1");
        tunnel.a.sysctl("net/ipv4/tcp_ecn", "1");
        tunnel.a.attach(&format!("t0 --rate {RATE} {}", if incoming { "--ingress" } else { "" }));
        let route = if incoming { tunnel.backward() } else { tunnel.forward() };
        let transfer = Transfer::start(route);
        wait_for("marks arrive", seconds(20), || marks_received(route.to) > 2);
        transfer.finish();
    }
}

#[test]
fn a_mark_under_vlan_tags_and_pppoe_changes_nothing_else() {
    const TAG: u16 = 0x8100;
    const SESSION: u16 = 0x8864;
    let Pair { a, b } = &Pair::new();
    a.attach("v0 --rate 1mbit --thresholds 200");
    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    let frame = |ecn: u8| {
        let mut packet = frames::ipv4(DF, frames::UDP, &frames::udp(1, 2, 200, 0));
        // The two changes cancel out in the checksum.
        (packet[1], packet[11]) = (ecn, 0x10 - ecn);
        frames::ethernet(TAG, &frames::vlan(0, SESSION, &frames::pppoe(0x21, &packet)))
    };
    // The link takes one in 2 ms.
    for _ in 0..400 {
        sender.send(&frame(2));
        std::thread::sleep(millis(1));
    }
    // The capture has lost the tag, so the frames are compared from their ends.
    let received = capture.receive_all(millis(500));
    let count = |ecn| received.iter().filter(|it| it.ends_with(&frame(ecn)[16..])).count();
    assert!(count(3) > 0 && count(2) + count(3) == received.len(), "{} marked", count(3));
}

#[test]
fn a_scalable_senders_marks_are_many_and_are_counted_as_they_arrive() {
    for (flags, is_on) in [("", true), ("--l4s off", false)] {
        let Pair { a, b } = &Pair::new();
        a.attach(&format!("v0 --rate 1mbit --thresholds 200 --rtt 10s {flags}"));
        let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
        let frame = |ecn: u8| {
            let mut packet = frames::ipv4(DF, frames::UDP, &frames::udp(1, 2, 200, 0));
            (packet[1], packet[11]) = (ecn, 0x10 - ecn);
            frames::ethernet(frames::IPV4, &packet)
        };
        for _ in 0..300 {
            sender.send(&frame(1));
            std::thread::sleep(millis(1));
        }
        let marked =
            capture.receive_all(millis(500)).iter().filter(|it| **it == frame(3)).count() as u64;
        let status = a.status();
        assert_eq!(
            [status.total(|it| it.l4s_marked_packets), status.total(|it| it.marked_packets)],
            [marked, 0]
        );
        assert!(if is_on { marked > 80 } else { marked == 0 }, "{flags}: {marked}");
    }
}
