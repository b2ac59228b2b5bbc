//! The promise under load.

use lab::frames::{self, AF41, CS1, DF, EF};
use lab::traffic::Datagrams;
use lab::wire::Wire;
use lab::{Pair, millis};

#[test]
fn a_flow_that_overflows_every_buffer_is_never_reordered() {
    let pair = Pair::new();
    pair.a.attach("v0 --rate 5mbit");
    let floods = [EF, AF41, DF].map(|dscp| Datagrams::heavy(dscp, 6_000_000).start(pair.forward()));
    std::thread::sleep(millis(700));
    for flood in floods.map(|flood| flood.finish(millis(100))) {
        assert!(flood.count() > 10 && flood.lost() > 0 && flood.in_order());
    }
}

/// Times are exact only there.
mod guest {
    use super::*;
    use lab::{Outcome, binary, config_file, seconds};
    use rand::{Rng, SeedableRng, rngs::SmallRng};
    use std::time::{Duration, Instant};

    #[test]
    fn with_class_0_flooded_nothing_is_late_and_light_flows_lose_nothing() {
        for flows in ["off", "fair", "wfq", "las"] {
            let pair = Pair::new();
            pair.a.attach(&format!("v0 --rate 20mbit --flows {flows}"));
            let flood = Datagrams::heavy(EF, 30_000_000).start(pair.forward());
            let light = [AF41, DF, CS1].map(|dscp| Datagrams::light(dscp).start(pair.forward()));
            std::thread::sleep(seconds(1));
            let busy = pair.a.status();
            let light = light.map(|flow| flow.finish(millis(100)));
            let flood = flood.finish(millis(200));

            assert!(busy.total(|class| class.backlog_packets) > 0);
            for (flow, class) in light.iter().zip(&busy.classes[1..]) {
                assert_eq!(flow.lost(), 0, "{} with flows {flows}", class.name);
                assert!(
                    flow.delay(1.0).unwrap().as_secs_f64() < class.delay_bound_seconds.unwrap()
                );
            }
            // The counters agree with what the two ends counted for themselves.
            let (status, all) = (pair.a.status(), || light.iter().chain([&flood]));
            assert_eq!(status.total(|class| class.late_packets), 0);
            assert_eq!(
                status.total(|class| class.arrived_packets),
                all().map(|flow| flow.sent).sum::<u64>()
            );
            assert_eq!(
                status.total(|class| class.sent_packets),
                all().map(|flow| flow.count()).sum::<u64>()
            );
            assert_eq!(status.total(|class| class.dropped_packets), flood.lost());
            let voice = status.class("voice");
            assert_eq!((voice.arrived_packets, voice.dropped_packets), (flood.sent, flood.lost()));
            assert!(flood.lost() > 0 && voice.overflows > flood.lost() * 9 / 10);
            assert!(flows != "off" || voice.overflows == flood.lost());
            for class in busy.classes.iter().chain(&status.classes) {
                assert_eq!(
                    class.arrived_packets,
                    class.sent_packets + class.dropped_packets + class.backlog_packets
                );
            }
        }
    }

    #[test]
    fn a_storm_of_100_000_flows_costs_a_light_ef_flow_nothing() {
        let pair = Pair::new();
        pair.a.attach("v0 --rate 20mbit");
        let (call, wire) =
            (Datagrams::light(EF).start(pair.forward()), Wire::sender(&pair.a, "v0"));
        for flow in 0..100_000_u32 {
            let datagram = frames::udp(flow as u16, (flow >> 16) as u16, 200, flow);
            wire.send(&frames::ethernet(frames::IPV4, &frames::ipv4(DF, frames::UDP, &datagram)));
            if flow % 20 == 0 {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
        let (call, status) = (call.finish(millis(100)), pair.a.drained_status());
        assert!(
            call.sent > 50 && status.total(|class| class.dropped_packets) > 30_000,
            "{status:#?}"
        );
        assert_eq!((call.lost(), status.total(|class| class.late_packets)), (0, 0));
    }

    #[test]
    fn small_packets_are_charged_the_links_overhead_and_least_size() {
        let Pair { a, b } = &Pair::new();
        a.configure(
            "attach",
            "v0",
            "rate: 1mbit, link: ethernet, classes: [{ name: all, threshold: 200 }]",
        );
        let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
        (0..110).for_each(|number| sender.send(&frames::numbered(DF, 50, number)));
        let times: Vec<_> = std::iter::from_fn(|| capture.receive_timed(millis(100)))
            .map(|(_, time)| time)
            .collect();
        let bytes_each = (times[109] - times[9]).as_secs_f64() * 1e6 / 8.0 / 100.0;
        assert_eq!(bytes_each.round(), 84.0);
    }

    /// Bursts in four classes, from a few flows each, at about the link's rate. Microseconds decide which packet an
    /// early drop hits, and it takes this long for that to even out.
    fn capture() -> Vec<(Duration, Vec<u8>)> {
        let (mut random, mut time, mut packets) =
            (SmallRng::seed_from_u64(5), Duration::ZERO, Vec::new());
        while time < seconds(100) {
            let (dscp, port) =
                ([EF, AF41, DF, DF, CS1][random.random_range(0..5)], random.random_range(0..3));
            for _ in 0..random.random_range(1..6) {
                time += Duration::from_micros(300);
                let datagram = frames::udp(port, dscp.into(), random.random_range(100..1480), 0);
                packets.push((
                    time,
                    frames::ethernet(frames::IPV4, &frames::ipv4(dscp, frames::UDP, &datagram)),
                ));
            }
            time += Duration::from_micros(random.random_range(0..20_000));
        }
        packets
    }

    fn pcap(packets: &[(Duration, Vec<u8>)]) -> Vec<u8> {
        let words =
            |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
        let record = |(time, frame): &(Duration, Vec<u8>)| {
            let length = frame.len() as u32;
            [words(&[time.as_secs() as u32, time.subsec_micros(), length, length]), frame.clone()]
                .concat()
        };
        words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1])
            .into_iter()
            .chain(packets.iter().flat_map(record))
            .collect()
    }

    #[test]
    fn the_simulator_predicts_each_classes_delay_within_5_percent() {
        let (packets, Pair { a, .. }) = (capture(), &Pair::new());
        let (file, capture) =
            (config_file("interfaces: { v0: { egress: { rate: 2mbit } } }"), config_file(""));
        std::fs::write(capture.path(), pcap(&packets)).unwrap();
        let mut simulate = std::process::Command::new(binary());
        simulate
            .args(["simulate", "--json", "--config"])
            .arg(file.path())
            .arg("--pcap")
            .arg(capture.path());
        let predicted: serde_json::Value =
            serde_json::from_str(&Outcome::of(&mut simulate).ok()).unwrap();

        a.attach(&format!("v0 --config {}", file.path().display()));
        let (wire, start) = (Wire::sender(a, "v0"), Instant::now());
        for (time, frame) in &packets {
            std::thread::sleep(time.saturating_sub(start.elapsed()));
            wire.send(frame);
        }
        for (index, class) in a.drained_status().classes.iter().enumerate() {
            let (measured, predicted) = (
                class.mean_delay_seconds.unwrap(),
                predicted["classes"][index]["mean_delay_seconds"].as_f64().unwrap(),
            );
            println!(
                "{}: {:.2} ms measured, {:.2} ms simulated",
                class.name,
                1e3 * measured,
                1e3 * predicted
            );
            assert!((predicted / measured - 1.0).abs() < 0.05);
        }
    }
}
