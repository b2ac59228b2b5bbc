//! The relay fails open.

use lab::frames::{self, DF};
use lab::traffic::{Datagrams, Received};
use lab::wire::Wire;
use lab::{Pair, millis, seconds, wait_for};
use nix::sys::signal::Signal;

fn light_flow(pair: &Pair, length_ms: u64) -> Received {
    let flow = Datagrams::light(DF).start(pair.forward());
    std::thread::sleep(millis(length_ms));
    flow.finish(millis(100))
}

#[test]
fn when_it_is_killed_traffic_flows_at_once_and_attach_brings_it_back() {
    for (direction, incoming) in [("v0", false), ("v1 --ingress", true)] {
        let pair = Pair::new();
        let host = if incoming { &pair.b } else { &pair.a };
        host.attach(&format!("{direction} --rate 10mbit"));
        let before = light_flow(&pair, 100);
        host.signal_relay(Signal::SIGKILL);
        wait_for("the relay has ended", seconds(5), || {
            host.processes().is_empty() && host.devices().len() == 1
        });

        let unscheduled = light_flow(&pair, 200);
        assert!(unscheduled.lost() == 0 && unscheduled.in_order());
        let status = host.status();
        assert_eq!(
            (status.attached, &*status.state, status.bypassed_packets),
            (false, "relay_dead", unscheduled.sent)
        );

        host.attach(&format!("{direction} --rate 10mbit"));
        let (after, status) = (light_flow(&pair, 100), host.status());
        assert!(status.attached && after.lost() == 0 && after.in_order());
        assert_eq!(
            status.total(|class| class.sent_packets),
            before.sent + after.sent,
            "its counters carry on"
        );
    }
}

#[test]
fn when_it_hangs_traffic_flows_within_a_second_and_the_wait_counts_as_late() {
    let pair = Pair::new();
    pair.a.attach("v0 --rate 10mbit --thresholds 100 --flows off");
    pair.a.signal_relay(Signal::SIGSTOP);
    let flow = Datagrams::light(DF).start(pair.forward());
    std::thread::sleep(millis(1200));
    assert_eq!((pair.a.status().attached, &*pair.a.status().state), (false, "relay_stalled"));
    pair.a.signal_relay(Signal::SIGCONT);
    let flow = flow.finish(millis(300));
    assert!(flow.packets[0].number < 50, "the first to get through was {:?}", flow.packets[0]);

    let status = pair.a.status();
    assert_eq!((status.attached, flow.lost()), (true, 0), "none is lost, and none comes twice");
    assert_eq!(status.total(|class| class.sent_packets) + status.bypassed_packets, flow.sent);
    assert!(status.total(|class| class.late_packets) >= flow.packets[0].number.into());
}

#[test]
fn packets_lost_on_the_way_to_the_engine_are_counted() {
    let Pair { a, .. } = &Pair::new();
    a.attach("v0 --rate 1gbit --flows off");
    let tap = a.devices().into_iter().find(|name| name.ends_with('t')).unwrap();
    a.run(&format!("ip link set {tap} txqueuelen 100"));
    let wire = Wire::sender(a, "v0");
    let burst = || {
        a.signal_relay(Signal::SIGSTOP);
        std::thread::sleep(millis(50));
        (0..150).for_each(|number| wire.send(&frames::numbered(DF, 100, number)));
    };
    burst();
    a.signal_relay(Signal::SIGCONT);
    wait_for("the relay has read them", seconds(5), || {
        a.status().total(|class| class.arrived_packets) == 100
    });
    assert_eq!(a.status().lost_packets, 50);

    // Those still in the tap go with it.
    burst();
    a.signal_relay(Signal::SIGKILL);
    wait_for("the tap is gone", seconds(5), || a.devices().len() == 1);
    assert_eq!(a.status().lost_packets, 200);
    a.attach("v0 --rate 1gbit --flows off");
    assert_eq!(a.status().lost_packets, 200);
}

#[test]
fn it_empties_its_queue_when_the_link_goes_down_and_can_be_detached_while_hung() {
    let Pair { a, .. } = &Pair::new();
    a.attach("v0 --rate 1kbit --thresholds 100 --flows off");
    let wire = Wire::sender(a, "v0");
    (0..21).for_each(|number| wire.send(&frames::numbered(DF, 1500, number)));
    wait_for("they are queued", seconds(5), || {
        a.status().total(|class| class.backlog_packets) == 20
    });
    a.run("ip link set v0 down");
    assert_eq!(a.drained_status().classes[0].drops["reset"], 20);

    a.signal_relay(Signal::SIGSTOP);
    a.fsb("detach v0").ok();
    assert_eq!((a.processes(), a.devices()), (vec![], vec!["v0".into()]));
}

#[test]
fn it_steps_aside_when_its_tap_is_taken_down() {
    let pair = Pair::new();
    pair.a.attach("v0 --rate 10mbit");
    let tap = pair.a.devices().into_iter().find(|name| name.ends_with('t')).unwrap();
    pair.a.run(&format!("ip link set {tap} down"));
    wait_for("the relay has ended", seconds(5), || pair.a.processes().is_empty());
    assert_eq!((light_flow(&pair, 100).lost(), &*pair.a.status().state), (0, "relay_dead"));
}

#[test]
fn a_full_tap_of_packets_gets_through_after_a_frame_that_is_not_the_hooks() {
    let Pair { a, .. } = &Pair::new();
    a.attach("v0 --rate 1gbit --flows off");
    let tap = a.devices().into_iter().find(|name| name.ends_with('t')).unwrap();
    let (wire, stranger) = (Wire::sender(a, "v0"), Wire::sender(a, &tap));
    a.signal_relay(Signal::SIGSTOP);
    // The search for its ticket reads those of all the others.
    stranger.send(&frames::numbered(DF, 100, 0));
    (0..8000).for_each(|number| wire.send(&frames::numbered(DF, 100, number)));
    a.signal_relay(Signal::SIGCONT);
    wait_for("the relay has read them", seconds(5), || {
        let status = a.status();
        status.total(|class| class.arrived_packets) + status.bypassed_packets == 8000
    });
}

#[test]
fn it_keeps_no_capability_but_that_of_the_network() {
    let Pair { a, .. } = &Pair::new();
    a.attach("v0 --rate 10mbit");
    let [relay] = a.processes().try_into().expect("one relay");
    for thread in std::fs::read_dir(format!("/proc/{relay}/task")).unwrap() {
        let status = std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        let lines = ["CapPrm:\t0000000000001000", "CapEff:\t0000000000001000", "NoNewPrivs:\t1"];
        assert!(lines.iter().all(|line| status.contains(line)), "{status}");
    }
}

mod guest {
    use super::*;

    #[test]
    fn it_is_real_time_but_for_while_it_would_take_a_whole_processor() {
        let Pair { a, .. } = &Pair::new();
        a.attach("v0 --rate 10gbit --flows off");
        let [relay] = a.processes().try_into().expect("one relay");
        let is_real_time = || {
            let statistics = std::fs::read_to_string(format!("/proc/{relay}/stat")).unwrap();
            statistics.split(' ').nth(39) == Some("1")
        };
        let limits = std::fs::read_to_string(format!("/proc/{relay}/limits")).unwrap();
        let timeout = limits.lines().find(|line| line.starts_with("Max realtime timeout"));
        assert!(is_real_time() && !timeout.unwrap().contains("unlimited"), "{limits}");

        // Each packet that leaves comes straight back to the relay.
        a.batch(
            "tc",
            "qdisc add dev lo clsact; qdisc replace dev v0 clsact; \
             filter add dev v0 egress matchall action mirred ingress redirect dev lo; \
             filter add dev lo ingress matchall action mirred egress redirect dev v0",
        );
        let wire = Wire::sender(a, "v0");
        (0..200).for_each(|number| wire.send(&frames::numbered(DF, 100, number)));
        let start = std::time::Instant::now();
        wait_for("it gives up its priority", seconds(5), || !is_real_time());
        assert!(start.elapsed() < millis(500), "this thread had to wait for {:?}", start.elapsed());
        a.run("tc filter delete dev lo ingress");
        wait_for("it takes it again", seconds(5), is_real_time);
    }

    #[test]
    fn its_delays_are_true_in_a_time_namespace_and_while_devices_come_and_go() {
        let pair = Pair::new();
        let mut shifted = pair.a.command("unshare");
        shifted.args(["--time", "--fork", "--monotonic=1000"]).arg(lab::binary());
        lab::Outcome::of(shifted.args("attach v0 --rate 10mbit --backend relay".split(' '))).ok();
        let flow = Datagrams { interval: millis(1), ..Datagrams::light(DF) }.start(pair.forward());
        pair.a.batch("ip", &"link add x up type veth peer name y; link delete x;".repeat(10));
        let flow = flow.finish(millis(100));
        let longest = pair.a.status().each(|class| class.max_delay_seconds.unwrap_or(0.0));
        assert!(flow.sent > 50 && flow.lost() == 0);
        assert!(longest.iter().all(|&seconds| seconds < 0.005), "{longest:?}");
    }
}
