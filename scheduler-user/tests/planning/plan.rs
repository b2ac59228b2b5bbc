use crate::program::{Folder, anywhere, assert_near, column, json, warns};

const HOME_LINK: &str = "plan --rate 20mbit --delays 5ms,20ms,100ms,500ms";
const PAPER_LINK: &str = "plan --rate 100mbit --max-packet 1500bit --delays 750us,1500us --m 1";

#[test]
fn thresholds_are_the_largest_whose_bounds_meet_the_targets() {
    let plan = json(&format!("{HOME_LINK} --m 1"));
    assert_eq!(column(&plan, "threshold"), [7.0, 16.0, 48.0, 176.0]);
    let times = |counts: [f64; 4]| counts.map(|count| count * 1514.0 * 8.0 / 20e6);
    assert_near(&column(&plan, "delay_bound_seconds"), &times([8.0, 33.0, 163.0, 823.0]), 1e-9);
    assert_near(&column(&plan, "nominal_delay_seconds"), &times([7.0, 25.0, 121.0, 633.0]), 1e-9);
    assert!(plan["classes"][0].get("overflow_probability").is_none());
    assert!(anywhere().text(&format!("{HOME_LINK} --m 1")).contains("4.84 ms"));
}

#[test]
fn a_size_in_bits_takes_exactly_its_time() {
    let plan = json(PAPER_LINK);
    assert_eq!(column(&plan, "threshold"), [48.0, 49.0]);
    assert_near(&column(&plan, "delay_bound_seconds"), &[49.0 * 15e-6, 99.0 * 15e-6], 1e-9);
}

#[test]
fn the_papers_formula_comes_with_a_warning_and_the_true_bound() {
    let plan = json(&format!("{PAPER_LINK} --formula paper --load 0.2,0.2"));
    assert!(warns(&plan, "guarantee nothing"));
    assert_near(&column(&plan, "nominal_delay_seconds"), &[750e-6, 1500e-6], 1e-9);
    assert_near(&column(&plan, "delay_bound_seconds"), &[51.0 * 15e-6, 151.0 * 15e-6], 1e-9);
    assert_near(&column(&plan, "overflow_probability")[..1], &[2.881156e-33], 1e-5);
    assert!(warns(&plan, "poor for classes 0, 1"));
}

#[test]
fn the_chosen_m_overflows_least() {
    let command = format!("{HOME_LINK} --load 0.3,0.3,0.2,0.1");
    let worst = |plan| column(&plan, "overflow_probability").into_iter().fold(0.0, f64::max);
    let chosen = json(&command);
    assert!(chosen["m"].as_u64() > Some(1));
    let least = (1..=3).map(|m| worst(json(&format!("{command} --m {m}")))).fold(1.0, f64::min);
    assert_eq!(worst(chosen), least);
}

#[test]
fn a_written_plan_checks_to_the_same_thresholds_and_bounds() {
    let folder = Folder::new("written-plan");
    let command = format!("{HOME_LINK} --link docsis --write fsb.yaml --device wan0");
    let planned = folder.text(&command);
    let checked = folder.text("check fsb.yaml");
    let words = |line: &str| line.split_whitespace().map(String::from).collect::<Vec<_>>();
    for name in ["voice", "video", "besteffort", "bulk"] {
        let row = |text: &str| text.lines().find(|line| line.contains(name)).map(words).unwrap();
        assert_eq!(row(&planned)[4..7], row(&checked)[1..4]);
    }
    folder.refuses(&command, 1, "exists already");
    folder.refuses(&format!("{HOME_LINK} --write other.yaml --device a/b"), 2, "cannot name");
}

#[test]
fn bad_requests_get_their_cause() {
    for (flags, status, message) in [
        ("--delays 1ms,20ms", 1, "the least that can is 1.22 ms"),
        ("--delays 20ms,20ms --formula paper", 1, "no room of its own"),
        ("--delays 100s --formula paper", 1, "65500"),
        ("--delays 5ms,20ms --load 0.5", 2, "give one for each"),
        ("--delays 5ms --load nan", 2, "a load"),
        ("--delays 5", 2, "with a unit"),
        ("--delays 5ms --max-packet 1", 2, "64B"),
        ("--delays 1s,2s,3s,4s,5s,6s,7s,8s,9s", 2, "8 at most"),
    ] {
        anywhere().refuses(&format!("plan --rate 20mbit {flags}"), status, message);
    }
}
