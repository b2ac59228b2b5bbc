//! What `--plot` draws, and where it may write.

use crate::captures::{Link, Order, Packet, pcap};
use crate::program::{Folder, assert_near, column, warns};
use std::fs::File;

/// Every `group` packets come together, and the link is idle between groups.
fn groups(group: u64) -> Vec<u8> {
    let packet = |n| Packet { micros: n / group * 500_000, ..Packet::PLAIN };
    pcap(&(0..200).map(packet).collect::<Vec<_>>(), Link::Ethernet, Order::Little, false)
}

fn attribute<'a>(element: &'a str, name: &str) -> &'a str {
    element.split_once(&format!(" {name}=\"")).unwrap().1.split('"').next().unwrap()
}

/// The heights of the points of the longest line.
fn curve(svg: &str) -> Vec<f64> {
    let heights = |line: &str| -> Vec<f64> {
        let points = attribute(line, "points").split_whitespace();
        points.map(|point| point.split_once(',').unwrap().1.parse().unwrap()).collect()
    };
    svg.split("<polyline").skip(1).map(heights).max_by_key(Vec::len).unwrap()
}

/// The height of the vertical axis's tick that says `label`.
fn tick(svg: &str, label: &str) -> f64 {
    let is_it = |text: &&str| {
        let (tag, rest) = text.split_once('>').unwrap();
        tag.contains("text-anchor=\"end\"") && rest.split('<').next().unwrap().trim() == label
    };
    let text = svg.split("<text").skip(1).find(is_it).unwrap_or_else(|| panic!("no tick {label}"));
    attribute(text, "y").parse().unwrap()
}

#[test]
fn waits_of_zero_are_drawn_at_zero() {
    let folder = Folder::new("zero-waits");
    folder.replay(&groups(2), "--plot a.svg");
    let svg = folder.read("a.svg");
    let share_at = |label| {
        let (curve, height) = (curve(&svg), tick(&svg, label));
        curve.iter().filter(|&&y| (y - height).abs() <= 1.0).count() as f64 / curve.len() as f64
    };
    assert_near(&[share_at("0"), share_at("0.1")], &[0.5, 0.5], 0.01);
    assert!(svg.contains("voice (none sent)"));

    folder.replay(&groups(1), "--plot a.svg");
    let svg = folder.read("a.svg");
    assert!(curve(&svg).len() > 100 && curve(&svg).iter().all(|&y| y == tick(&svg, "0")));
    assert!(svg.contains("besteffort (never waits)"));

    folder.replay(&pcap(&[], Link::Ethernet, Order::Little, false), "--plot a.svg");
    assert!(folder.read("a.svg").contains("No packets to show"));
}

#[test]
fn percentiles_are_true_to_three_digits() {
    let answer = Folder::new("percentiles").replay(&groups(100), "--thresholds 200 --flows off");
    let percentiles = ["p95_delay_seconds", "p99_delay_seconds"].map(|it| column(&answer, it)[0]);
    assert_near(&percentiles, &[9.4e-3, 9.8e-3], 1e-3);
}

#[test]
fn a_sweep_is_drawn_in_order_with_its_zeros() {
    let folder = Folder::new("zero-overflow");
    folder
        .text("simulate --load 1 --thresholds 9 --packets 1e4 --sweep load=0.9,0.1,2 --plot a.svg");
    let svg = folder.read("a.svg");
    let overflow = svg.split_once("Overflow").unwrap().1;
    let heights = curve(overflow);
    assert_eq!((heights.len(), heights[0]), (3, tick(overflow, "0")));
    assert!(heights[0] > heights[1] && heights[1] > heights[2], "{heights:?}");
}

#[test]
fn a_plot_never_replaces_an_input() {
    let (folder, capture) = (Folder::new("overwriting"), groups(1));
    let config = "interfaces: { wan0: { egress: { rate: 8mbit } } }";
    folder.write("call.pcap", &capture);
    folder.write("other.pcap", &capture);
    folder.write("fsb.yaml", config);
    std::os::unix::fs::symlink("call.pcap", folder.0.join("soft.svg")).unwrap();
    std::fs::hard_link(folder.0.join("fsb.yaml"), folder.0.join("hard.svg")).unwrap();
    let replay = "simulate --config fsb.yaml --pcap";
    for plot in ["call.pcap", "./call.pcap", "soft.svg", "fsb.yaml", "hard.svg", "other.pcap"] {
        folder.refuses(&format!("{replay} call.pcap --plot {plot}"), 2, "would replace");
    }
    let mut piped = folder.command(&format!("{replay} - --plot call.pcap"));
    let output = piped.stdin(File::open(folder.0.join("call.pcap")).unwrap()).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("which this run reads"));
    assert_eq!(std::fs::read(folder.0.join("call.pcap")).unwrap(), capture);
    assert_eq!(folder.read("fsb.yaml"), config);

    assert!(warns(&folder.json(&format!("{replay} call.pcap --plot a.png")), "name it a.svg"));
}
