//! Captures that come through pipes, are compressed, or are interrupted.

use crate::captures::{Link, Order, Packet, pcap};
use crate::program::{Folder, warns};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::io::Write;
use std::process::{Child, Command, Stdio};

const PIPED: &str = "simulate --rate 80mbit --json --pcap -";

fn capture(packets: u64) -> Vec<u8> {
    let packets: Vec<_> =
        (0..packets).map(|n| Packet { micros: n * 2000, ..Packet::PLAIN }).collect();
    pcap(&packets, Link::Ethernet, Order::Little, false)
}

fn gzipped(folder: &Folder, bytes: &[u8]) -> Vec<u8> {
    folder.write("plain", bytes);
    Command::new("gzip").arg("-c").arg(folder.0.join("plain")).output().unwrap().stdout
}

fn fed(folder: &Folder, bytes: &[u8]) -> Child {
    let mut child =
        folder.command(PIPED).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    child
}

fn answer(child: Child) -> Value {
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn pipes_and_compression_change_nothing() {
    let (folder, plain) = (Folder::new("compressed"), capture(3000));
    let (expected, packed) = (folder.replay(&plain, ""), gzipped(&folder, &plain));
    assert_eq!(expected["capture"]["packets"], 3000);
    assert_eq!(folder.replay(&packed, ""), expected);
    for bytes in [plain, packed] {
        assert_eq!(answer(fed(&folder, &bytes)), expected);
    }
}

#[test]
fn faults_of_compressed_files_are_named() {
    let folder = Folder::new("badly-compressed");
    let packed = gzipped(&folder, &capture(30_000));
    for kept in [packed.len() / 2, packed.len() - 4] {
        let answer = folder.replay(&packed[..kept], "");
        assert!(answer["capture"]["packets"].as_u64() > Some(10_000) && warns(&answer, "so far"));
    }
    folder.write("capture", gzipped(&folder, b"interfaces: {}"));
    folder.refuses("simulate --rate 80mbit --pcap capture", 1, "pcap or pcapng header");

    folder.write("capture", b"\x28\xb5\x2f\xfd");
    let mut without_programs = folder.command("simulate --rate 80mbit --pcap capture");
    let complaint = without_programs.env("PATH", &folder.0).output().unwrap().stderr;
    assert!(String::from_utf8(complaint).unwrap().contains("`zstd` cannot be run"));
}

#[test]
fn an_interrupted_replay_gives_the_results_so_far() {
    let folder = Folder::new("interrupted");
    for signal in [Signal::INT, Signal::TERM] {
        // A pipe holds less than this, so the replay is under way once it is written.
        let mut child = fed(&folder, &capture(20_000));
        let still_open = child.stdin.take().unwrap();
        while rustix::io::ioctl_fionread(&still_open).unwrap() > 0 {
            std::thread::yield_now();
        }
        kill_process(Pid::from_child(&child), signal).unwrap();
        let answer = answer(child);
        assert_eq!(answer["classes"][2]["sent_packets"], 20_000);
        assert!(answer["capture"]["complete"] == false && warns(&answer, "interrupted"));
    }
}

#[test]
fn settings_that_cannot_work_fail_before_any_packet_comes() {
    let mut command = Folder::new("early-error")
        .command(&format!("{PIPED} --discipline fifo --buffers separate"));
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let _still_open = child.stdin.take();
    assert_eq!(child.wait().unwrap().code(), Some(1));
}
