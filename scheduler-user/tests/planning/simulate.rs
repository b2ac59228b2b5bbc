use crate::program::{Folder, anywhere, assert_near, column, json, warns};
use std::process::Stdio;

const SHORT: &str = "simulate --slotted --load 0.4,0.4 --slots 1e5";

#[test]
fn the_seed_decides_the_result() {
    let delays =
        |seed| column(&json(&format!("{SHORT} --discipline mbp --seed {seed}")), "mean_delay");
    assert_eq!(delays(7), delays(7));
    assert_ne!(delays(7), delays(8));
}

#[test]
fn compared_disciplines_meet_the_same_arrivals() {
    let answer = json(&format!("{SHORT} --discipline hol,mbp,fifo"));
    let runs = answer["runs"].as_array().unwrap();
    assert_eq!(runs[1]["discipline"], "mbp");
    assert_eq!(column(&runs[0], "arrived_packets"), column(&runs[1], "arrived_packets"));
    let top: Vec<_> = runs.iter().map(|run| column(run, "mean_delay")[0]).collect();
    assert!(top[0] < top[1] && top[1] < top[2], "{top:?}");
}

#[test]
fn other_arrival_laws_and_settings_agree_with_the_models() {
    let models =
        ["fifo", "hol", "pj --jump-after 5", "mbp --jump-probability 0.1", "jos", "jia1", "jia2"];
    for law in ["--arrivals geometric", "--arrivals poisson", "--inputs 2"] {
        for model in models {
            let words = format!("{model} --load 0.4,0.3 {law}");
            let simulated = json(&format!("simulate --slotted --slots 1e6 --discipline {words}"));
            let exact = json(&format!("analyze {words}"));
            assert_near(&column(&simulated, "mean_delay"), &column(&exact, "mean_delay"), 0.025);
        }
    }
}

#[test]
fn no_packet_outlasts_the_bound_under_overload() {
    let queue = "--load 0.9,0.3,0.3 --thresholds 3,6,9";
    let bounds = column(&json(&format!("analyze fsb {queue}")), "delay_bound");
    let answer = json(&format!("simulate --slotted --slots 1e6 --overflow drop {queue}"));
    let longest = column(&answer, "max_delay");
    assert!(longest.iter().zip(&bounds).all(|(delay, bound)| delay <= bound), "{longest:?}");
    assert!(longest[2] > 9.0 && column(&answer, "dropped_packets")[0] > 0.0);
}

#[test]
fn a_demoted_packet_counts_as_offered_to_the_next_buffer() {
    let answer = json("simulate --load 0.8,0.4 --thresholds 2,5 --packets 1e5");
    let (arrived, overflows) = (column(&answer, "arrived_packets"), column(&answer, "overflows"));
    let expected = [overflows[0] / arrived[0], overflows[1] / (arrived[1] + overflows[0])];
    assert_near(&column(&answer, "overflow_probability"), &expected, 1e-12);
}

#[test]
fn expiry_drops_the_packets_that_waited_too_long() {
    let answer = json("simulate --load 0.5,0.4 --discipline fifo --expire 2ms,never --packets 1e5");
    let (longest, dropped) =
        (column(&answer, "max_delay_seconds"), column(&answer, "dropped_packets"));
    assert!(longest[0] <= 0.002 && longest[1] > 0.002, "{longest:?}");
    assert!(dropped[0] > 0.0 && dropped[1] == 0.0, "{dropped:?}");
}

#[test]
fn a_sweep_runs_every_value_and_is_drawn() {
    let folder = Folder::new("sweep");
    let answer = folder
        .json(&format!("{SHORT} --discipline hol,jos --sweep share=0.1:0.3:0.1 --plot a.svg"));
    let runs = answer["runs"].as_array().unwrap();
    let values: Vec<_> = runs.iter().map(|run| run["sweep"]["value"].as_f64().unwrap()).collect();
    assert_eq!(values, [0.1, 0.2, 0.3, 0.1, 0.2, 0.3]);
    assert_near(&column(&runs[2], "load"), &[0.24, 0.56], 1e-12);
    let plot = folder.read("a.svg");
    assert!(plot.contains("Mean delay of class 1") && plot.contains("jos"));
    assert!(plot.matches("<circle").count() >= 12);
}

#[test]
fn a_run_too_short_to_measure_says_so() {
    let folder = Folder::new("too-short");
    let answer = folder.json("simulate --slotted --load 1e-6,1e-6 --slots 1 --plot a.svg");
    assert!(answer["classes"][0]["mean_delay"].is_null() && warns(&answer, "short"));
    assert!(!folder.read("a.svg").contains("NaN"));
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = anywhere().command(SHORT).stdout(writer).stderr(Stdio::piped()).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn bad_requests_get_their_cause() {
    for (flags, status, message) in [
        ("", 2, "--load"),
        ("--slotted --load 0.6,0.6", 1, "unstable"),
        ("--load 0.4,0.4 --sweep load=0.5,1.1", 1, "unstable"),
        ("--load 0.4 --slots 100", 2, "--slotted"),
        ("--load 0.4 --slotted --slots 0", 2, "whole number"),
        ("--load 0.4 --slotted --rate 1mbit", 2, "cannot be used"),
        ("--load 0.4,0.4 --slotted --jump-after 3ms", 2, "whole number of slots"),
        ("--load 0.4 --discipline hlo", 2, "unknown discipline"),
        ("--load 0.4 --preemptive --sizes fixed", 2, "exponential"),
        ("--load 0.4 --preemptive --discipline jos", 2, "whole packets"),
        ("--load 0.4,0.4 --saturated --thresholds 3,6", 2, "one load"),
        ("--load 0.4,0.4 --buffers shared", 2, "--thresholds"),
        ("--load 0.4,0.4 --mean-size 1B,1GiB", 2, "within a factor"),
        ("--load 0.4 --sweep speed=1,2", 2, "cannot be swept"),
        ("--load 0.4 --sweep load=0.1:0.9:0", 2, "larger step"),
        ("--load 0.4 --sweep m=1.5", 2, "whole number"),
        ("--load 0.4 --pcap a.pcap", 2, "cannot be used"),
        ("--config a.yaml", 2, "--pcap"),
    ] {
        anywhere().refuses(&format!("simulate {flags}"), status, message);
    }
}
