use crate::captures::{Link, Order, Packet, TCP, pcap, pcapng};
use crate::program::{Folder, assert_near, column, warns};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;

/// A plain packet takes a millisecond.
const CONFIG: &str = "
interfaces:
  wan0:
    egress:
      rate: 8mbit
      discipline: hol
      classes:
        - { name: voice, threshold: 4, dscp: [EF], match: [{ dst-port: 5060 }], overflow: drop }
        - { name: rest, threshold: 50 }
";
const REPLAY: &str = "simulate --config fsb.yaml --pcap capture";

fn folder(test: &str) -> Folder {
    let folder = Folder::new(test);
    folder.write("fsb.yaml", CONFIG);
    folder
}

fn replay(folder: &Folder, capture: &[u8], flags: &str) -> Value {
    folder.write("capture", capture);
    folder.json(&format!("{REPLAY} {flags}"))
}

fn ethernet(packets: &[Packet]) -> Vec<u8> {
    pcap(packets, Link::Ethernet, Order::Little, false)
}

/// Three plain packets at once, then two for voice while the first is half sent.
fn burst() -> [Packet; 5] {
    let (plain, later) = (Packet::PLAIN, Packet { micros: 500, ..Packet::PLAIN });
    [plain, plain, plain, Packet { dscp: 46, ..later }, Packet { port: 5060, ..later }]
}

#[test]
fn every_format_gives_the_delays_worked_out_by_hand() {
    let folder = folder("formats");
    for link in [Link::Ethernet, Link::Cooked, Link::Cooked2, Link::Raw] {
        // Raw IP has no link header to count.
        let length = if let Link::Raw = link { 1000 } else { 986 };
        let packets = burst().map(|packet| Packet { length, ..packet });
        for order in [Order::Little, Order::Big] {
            let legacy = |in_nanos| pcap(&packets, link, order, in_nanos);
            for capture in [legacy(false), legacy(true), pcapng(&packets, link, order)] {
                let answer = replay(&folder, &capture, "");
                assert_eq!(column(&answer, "sent_packets"), [2.0, 3.0], "{link:?} {order:?}");
                assert_near(&column(&answer, "mean_delay_seconds"), &[1e-3, 7e-3 / 3.0], 1e-9);
                assert_eq!(answer["warnings"], serde_json::json!([]));
            }
        }
    }
}

#[test]
fn a_flood_overflows_and_is_dropped() {
    let answer =
        replay(&folder("flood"), &ethernet(&[Packet { dscp: 46, ..Packet::PLAIN }; 20]), "");
    let voice = &answer["classes"][0];
    assert_eq!(voice["name"], "voice");
    let counts =
        ["arrived_packets", "sent_packets", "dropped_packets", "overflows", "late_packets"];
    assert_eq!(counts.map(|field| voice[field].as_u64().unwrap()), [20, 5, 15, 15, 0]);
    assert!(answer["classes"][1]["mean_delay_seconds"].is_null());
}

#[test]
fn disciplines_are_compared_in_one_pass() {
    let folder = folder("compare");
    let answer = replay(&folder, &ethernet(&burst()), "--discipline hol,fifo --plot a.svg");
    assert_near(&column(&answer["runs"][1], "mean_delay_seconds"), &[3e-3, 1e-3], 1e-9);
    assert!(folder.read("a.svg").contains("Delay under fifo"));
}

#[test]
fn fair_queues_spare_a_light_flow_the_losses_of_a_heavy_one_in_its_class() {
    let folder = folder("flows");
    // The light flow's frames have 1,001 bytes, so the bytes sent tell how many of them were.
    let packet = |index: u64| match index % 100 {
        99 => Packet { micros: index * 500, port: 53, length: 987, ..Packet::PLAIN },
        _ => Packet { micros: index * 500, ..Packet::PLAIN },
    };
    folder.write("capture", ethernet(&(0..2000).map(packet).collect::<Vec<_>>()));
    let answer = folder.json("simulate --pcap capture --rate 8mbit");
    assert_eq!(column(&answer, "arrived_packets"), [0.0, 0.0, 2000.0, 0.0]);
    // The link takes 1,000, and the queue the bytes of K_M full packets.
    let held = (column(&answer, "threshold")[3] * 1.514).ceil();
    assert!(column(&answer, "dropped_packets")[2] >= 1000.0 - held, "{answer}");
    assert_eq!(column(&answer, "sent_bytes")[2] % 1000.0, 20.0, "{answer}");
}

#[test]
fn gso_packets_are_split_unless_the_settings_say_not() {
    let folder = folder("GSO packets");
    let capture =
        ethernet(&[Packet { protocol: TCP, length: 40 + 3 * 1460 + 100, ..Packet::PLAIN }]);
    let bytes = [0.0, 3.0 * 1514.0 + 154.0];
    let split = replay(&folder, &capture, "");
    assert_eq!(column(&split, "sent_packets"), [0.0, 4.0]);
    assert_eq!(column(&split, "sent_bytes"), bytes);
    assert_eq!(column(&replay(&folder, &capture, "--mtu 9000"), "sent_packets"), [0.0, 1.0]);

    folder.write("fsb.yaml", format!("{CONFIG}      split: off\n"));
    let whole = replay(&folder, &capture, "");
    assert_eq!(column(&whole, "sent_packets"), [0.0, 1.0]);
    assert_eq!(column(&whole, "sent_bytes"), bytes);
}

#[test]
fn a_mixed_capture_gets_a_warning_and_can_be_filtered() {
    let folder = folder("mixed");
    let incoming = Packet { micros: 250_000, outgoing: false, ..Packet::PLAIN };
    let packets = [Packet::PLAIN, incoming, incoming];
    for order in [Order::Little, Order::Big] {
        let capture = pcapng(&packets, Link::Ethernet, order);
        let all = replay(&folder, &capture, "");
        assert!(warns(&all, "--capture-direction") && warns(&all, "interfaces 0, 1"));
        assert_eq!(all["capture"]["duration_seconds"], 0.25);
        for (flags, packets) in [("--capture-direction out", 1), ("--capture-interface 1", 2)] {
            assert_eq!(replay(&folder, &capture, flags)["capture"]["packets"], packets);
        }
    }
    for link in [Link::Cooked, Link::Cooked2] {
        let capture = pcap(&packets, link, Order::Little, false);
        assert_eq!(replay(&folder, &capture, "--capture-direction in")["capture"]["packets"], 2);
    }
}

#[test]
fn a_cut_off_file_gives_the_results_so_far() {
    let folder = folder("cut-off");
    for whole in [ethernet(&burst()), pcapng(&burst(), Link::Ethernet, Order::Big)] {
        for missing in [1, 30, 75] {
            let answer = replay(&folder, &whole[..whole.len() - missing], "");
            assert_eq!(column(&answer, "sent_packets"), [1.0, 3.0]);
            assert!(warns(&answer, "cut off after 4 packets"));
        }
    }
}

#[test]
fn a_capture_larger_than_the_read_buffer_is_read_whole() {
    let packets: Vec<_> =
        (0..80_000).map(|n| Packet { micros: n * 2000, ..Packet::PLAIN }).collect();
    let folder = folder("long");
    for capture in [ethernet(&packets), pcapng(&packets, Link::Ethernet, Order::Little)] {
        let answer = replay(&folder, &capture, "");
        assert_eq!(column(&answer, "sent_packets"), [0.0, 80_000.0]);
        assert_eq!(answer["capture"]["complete"], true);
    }
}

#[test]
fn time_never_runs_backwards() {
    let packets = [Packet { micros: 50_000, ..Packet::PLAIN }, Packet::PLAIN];
    let answer = replay(&folder("disorder"), &ethernet(&packets), "");
    assert_eq!(answer["classes"][1]["max_delay_seconds"], 1e-3);
    assert!(warns(&answer, "stamped earlier"));
}

#[test]
fn damage_never_causes_a_panic() {
    let (folder, mut random) = (folder("damage"), SmallRng::seed_from_u64(5));
    let packets = burst().map(|packet| Packet { protocol: TCP, length: 4000, ..packet });
    let captures = [ethernet(&packets), pcapng(&packets, Link::Cooked2, Order::Big)];
    for round in 0..400 {
        let mut capture = captures[round % 2].clone();
        for _ in 0..4 {
            let place = random.random_range(0..capture.len());
            capture[place] = random.random();
        }
        folder.write("capture", &capture);
        let output = folder.run(REPLAY);
        assert!(matches!(output.status.code(), Some(0 | 1)), "round {round}: {output:?}");
    }
}

#[test]
fn bad_requests_get_their_cause() {
    let folder = folder("bad-replays");
    folder.refuses(REPLAY, 1, "cannot read capture");
    for (capture, message) in [
        (Vec::new(), "is empty"),
        (CONFIG.into(), "pcap or pcapng header"),
        (vec![0x1f, 0x8b, 8, 0], "gunzip"),
        (pcap(&burst(), Link::Radio, Order::Little, false), "link type 127"),
    ] {
        folder.write("capture", capture);
        folder.refuses(REPLAY, 1, message);
    }
    folder.write("capture", ethernet(&burst()));
    folder.refuses(&format!("{REPLAY} --ingress"), 1, "no `ingress:`");
    folder.refuses("simulate --pcap capture", 2, "--rate");
    folder.write("fsb.yaml", CONFIG.replace("threshold: 50", "threshold: 2"));
    folder.refuses(REPLAY, 1, "fsb.yaml, line 9");
    folder.write("fsb.yaml", format!("{CONFIG}  lan0: {{ ingress: {{ rate: 1mbit }} }}\n"));
    folder.refuses(REPLAY, 2, "lan0, wan0; choose one with --device");
    assert_eq!(folder.json(&format!("{REPLAY} --device lan0"))["rate_bits_per_second"], 1_000_000);
}

#[test]
fn every_setting_of_attach_is_a_flag_of_the_replay() {
    let folder = folder("flags");
    let (of_attach, of_simulate) = (folder.text("attach -h"), folder.text("simulate -h"));
    let settings = of_attach.split_once("Settings:").unwrap().1.lines();
    let flags: Vec<_> =
        settings.filter_map(|line| line.strip_prefix("      --")?.split(' ').next()).collect();
    assert!(flags.len() > 15 && flags.iter().all(|it| of_simulate.contains(&format!("  --{it} "))));

    let capture = ethernet(&[Packet::PLAIN; 2]);
    let answer = replay(&folder, &capture, "--preset diffserv3 --link ethernet --flows off");
    assert_eq!(column(&answer, "sent_packets"), [0.0, 2.0, 0.0]);
    assert_eq!(answer["classes"][1]["max_delay_seconds"], 1024e-6);
    folder.refuses("simulate --load 0.5 --preset diffserv3", 2, "cannot be used");
}

#[test]
fn rules_on_what_a_capture_lacks_get_a_warning() {
    let folder = folder("marks");
    for field in ["mark", "priority"] {
        folder.write("fsb.yaml", CONFIG.replace("dst-port", field));
        assert!(warns(&replay(&folder, &ethernet(&burst()), ""), &format!("not record `{field}`")));
    }
}
