//! `CONFIG_CASES=1000000 cargo test --release config::` fuzzes the parsers for longer.

use super::*;
use crate::schedule::{LinkFacts, Schedule};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use scheduler_common::layout::Direction;
use scheduler_common::overhead::Framing;
use scheduler_common::{Nanos, Rate};
use std::fmt::{Debug, Display};
use std::str::FromStr;

const CLEAN: &str = "\
metrics: 127.0.0.1:9473
interfaces:
  wan0:
    egress:
      rate: 20mbit
      link: docsis
      m: 1
      flows: off
      rules:
        - { class: video, src: 192.0.2.0/24, mark: 0x10/0xf0, size: 0-200 }
      classes:
        - { name: voice, delay: 5ms, dscp: [EF, 44], overflow: drop, police: { rate: 25%, burst: 15kB } }
        - { name: video, threshold: 16, dscp: [AF41], match: [{ protocol: udp, dst-port: 3478-3481 }] }
        - { name: rest, delay: 100ms, default: true, price: 2, expire: 1s }
    ingress:
      rate: 100mbit
      preset: diffserv4
";

/// Reads a file and checks its settings, as `fsb check` does.
fn read(bytes: &[u8]) -> anyhow::Result<Vec<Policy>> {
    let file = ConfigFile::parse("f.yaml".as_ref(), bytes)?;
    for ((device, direction), policy) in &file.policies {
        Schedule::new(policy, &LinkFacts::default(), *direction)
            .map_err(|mistake| file.locate(device, *direction, &mistake))?;
    }
    Ok(file.policies.into_values().collect())
}

#[test]
fn a_file_as_people_save_it_reads_as_the_clean_one() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let spelled = [
        ("EF", "ef"),
        ("20mbit", "20 Mbit/s"),
        ("5ms", "5 ms"),
        ("udp", "UDP"),
        ("off", "False"),
        ("true", "yes"),
        ("docsis", "DOCSIS"),
    ];
    let variants = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace('\n', "\r").into_bytes(),
        CLEAN.replace(' ', "\u{a0}").into_bytes(),
        spelled
            .iter()
            .fold(CLEAN.to_owned(), |text, (from, to)| text.replace(from, to))
            .into_bytes(),
        CLEAN.replace("[AF41]", "af41").replace("[EF, 44]", "'46, VA'").into_bytes(),
    ];
    let clean = read(CLEAN.as_bytes()).unwrap();
    variants.iter().for_each(|variant| assert_eq!(read(variant).unwrap(), clean));
}

#[test]
fn a_mistake_gets_its_line_its_cause_and_the_nearest_name() {
    let cases = [
        ("  rate: 20mbit", "  rat: 20mbit", "line 5: unknown key `rat`; did you mean `rate`?"),
        ("20mbit", "20mbps", "line 5: interfaces.wan0.egress.rate: `20mbps` means bytes to tc"),
        (
            "docsis",
            "docis",
            "line 6: interfaces.wan0.egress.link: unknown link keyword `docis`; did you mean `docsis`?",
        ),
        ("m: 1", "m: 0", "line 7: interfaces.wan0.egress.m: m must be a whole number from 1"),
        ("rate: 20mbit", "rate:", "line 5: interfaces.wan0.egress.rate: this has no value"),
        ("      m: 1", "\tm: 1", "line 7: this line is indented with a tab"),
        (
            "class: video",
            "class: vidoe",
            "line 10: wan0 egress: unknown class `vidoe`; did you mean `video`?",
        ),
        (
            "5ms",
            "1ms",
            "line 12: wan0 egress: voice's delay cannot be met at 20 Mbit/s; the least that can is 1.22 ms",
        ),
        (
            "15kB",
            "100",
            "line 12: wan0 egress: a burst of 100 bytes would never pass a full packet; give 1518 or more",
        ),
        ("AF41", "AF44", "unknown DSCP `AF44`; did you mean `AF4"),
        ("AF41", "EF", "line 13: wan0 egress: DSCP EF is in both voice and video"),
        ("udp", "icmp", "line 13: wan0 egress: this protocol has no ports"),
        ("dst-port", "dst_port", "line 13: unknown key `dst_port`; did you mean `dst-port`?"),
        ("threshold: 16", "threshold: 1", "line 13: wan0 egress: thresholds must rise"),
        ("threshold: 16", "threshold: 16, price: 3", "line 14: wan0 egress: prices must not fall"),
        ("name: rest", "name: voice", "line 14: wan0 egress: two classes are named `voice`"),
        (
            "      rate: 20mbit\n",
            "",
            "line 11: wan0 egress: voice has a delay, but the device reports no speed",
        ),
        (
            "diffserv4",
            "difserv4",
            "line 17: interfaces.wan0.ingress.preset: unknown preset `difserv4`; did you mean `diffserv4`?",
        ),
        ("    ingress:", "  wan0:\n    ingress:", "wan0 is listed twice"),
    ];
    for (from, to, expected) in cases {
        let message = read(CLEAN.replacen(from, to, 1).as_bytes()).unwrap_err().to_string();
        assert!(message.starts_with("f.yaml, line ") && message.contains(expected), "{message}");
    }
    assert!(
        read(b"a: 1\n# caf\xe9")
            .unwrap_err()
            .to_string()
            .contains("line 2: this line is not UTF-8")
    );
}

/// The file of one direction, whose `settings` start on line 4.
fn with(settings: &str) -> String {
    format!("interfaces:\n  wan0:\n    egress:\n      {}\n", settings.replace('\n', "\n      "))
}

#[test]
fn what_is_plain_in_meaning_is_accepted() {
    let one = "{ name: a, threshold: 4, match: [{ protocol: udp }] }";
    let pairs = [
        (
            "rules: [{ class: voice, dst-port: 80,443, src-port: 80, 443 }]",
            "rules: [{ class: voice, dst-port: [80, 443], src-port: [80, 443] }]",
        ),
        (
            "rules: { class: voice, src: 192.0.2.1,2001:db8::1 }",
            "rules: [{ class: voice, src: [192.0.2.1, '2001:db8::1'] }]",
        ),
        (
            "classes: { name: a, threshold: 4, match: { protocol: udp } }",
            &format!("classes: [{one}]"),
        ),
        ("link: [pppoe-ptm, ether-vlan, mpu, 64]", "link: pppoe-ptm ether-vlan mpu 64"),
        (
            "m: 3\n<<: [{ m: 2, rate: 1mbit }, { rate: 2mbit, <<: { wash: on } }]",
            "m: 3\nrate: 1mbit\nwash: on",
        ),
    ];
    for (loose, strict) in pairs {
        assert_eq!(read(with(loose).as_bytes()).unwrap(), read(with(strict).as_bytes()).unwrap());
    }
    let anchored = format!("x-line: &line {{ m: 2 }}\n{}", with("<<: *line"));
    for text in [anchored, format!("---\n{}---\n# The end.\n", with("m: 2"))] {
        assert_eq!(read(text.as_bytes()).unwrap(), read(with("m: 2").as_bytes()).unwrap());
    }
}

#[test]
fn a_hint_goes_by_meaning_and_an_error_names_the_cause() {
    let cases = [
        ("flows: on", "write `flows: fair`"),
        ("bandwidth: 20mbit", "unknown key `bandwidth`; write `rate: 20mbit`"),
        ("overhead: 18", "write `link: overhead 18`"),
        ("link: vdsl", "`link: pppoe-ptm`"),
        ("link: docsis nat", "write `nat: on`"),
        ("discipline: prio", "`discipline: hol`"),
        ("ingress: on", "`charge-drops: on`"),
        ("squash_dscp: 1", "`wash: on`"),
        ("hosts: dual-srchost", "`isolation: dual-srchost`"),
        ("ack_filter: on", "did you mean `ack-filter`?"),
        ("discipline: red", "`red`; The choices are"),
        ("weight: 2", "`weight`; The choices are"),
        ("rules: [{ class: voice, dport: 53 }]", "write `dst-port: 53`"),
        ("classes: [{ name: a, dst-port: 53 }]", "belongs under the class's `match:`"),
        ("classes: { a: { delay: 5ms } }", "must be a list"),
        ("rules: [{ class: voice, dscp: 0xb8 }]", "`0xb8` is EF's ToS byte"),
        ("rules: [{ class: voice, dscp: 136 }]", "`136` is AF41's ToS byte"),
        ("rate: 20", "write 20mbit or 20kbit"),
        ("rtt: 100m", "write 100ms"),
        ("rate: 1mbit\nm: 2\nrate: 2mbit", "line 6: rate is listed twice, here and on line 4"),
        ("{ rate: 1,5mbit }", "a comma ends the value `1`"),
        ("{ link: docsis, wash }", "wash: this has no value"),
        ("{ m: 1, rate:20mbit }", "write `rate: 20mbit`"),
        ("rate = 20mbit", "write each as `key: value`"),
        ("- rate: 20mbit", "found a list"),
        ("rate: 20mbit\n  m: 2", "line 5: no key can start here"),
        (
            "rules: [{ class: voice, port: 53 ]",
            "a closing `}` is missing, in what starts on line 4",
        ),
    ];
    for (settings, expected) in cases {
        let message = read(with(settings).as_bytes()).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
    for (text, expected) in [
        (with("m: 1") + "---\nmetrics: off", "line 6: a second document"),
        ("interfaces: { wan0: { rate: 1mbit } }".into(), "belongs under `egress:` or `ingress:`"),
        ("config queue 'wan'\n option upload '1000'".into(), "`fsb import`"),
    ] {
        let message = read(text.as_bytes()).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn a_doubtful_unit_keeps_its_meaning_and_gets_a_warning() {
    let class = |key: &str| format!("m: 1\nclasses: [{{ name: a, {key} }}]");
    let cases = [
        ("m: 1\nrate: 20000".into(), "20000", "20kbit", "20000kbit"),
        ("m: 1\nrate: 16.000 kbit/s".into(), "16.000 kbit/s", "16kbit", "16000 kbit/s"),
        (class("police: { rate: 2000 }"), "2000", "2kbit", "2000kbit"),
        (class("share: 2000"), "2000", "2kbit", "2000kbit"),
        (class("delay: 20m"), "20m", "20min", "20ms"),
        (class("expire: 20 M"), "20 M", "20min", "20ms"),
        (class("dscp: 0x20"), "0x20", "CS4", "CS1"),
    ];
    let parse = |text: &str| ConfigFile::parse("f".as_ref(), with(text).as_bytes()).unwrap();
    for (settings, doubtful, plain, offer) in cases {
        let (file, clean) = (parse(&settings), parse(&settings.replace(doubtful, plain)));
        assert_eq!((&file.policies, clean.warnings().count()), (&clean.policies, 0));
        let [warning] = file.warnings_for("wan0", Direction::EGRESS).try_into().unwrap();
        assert!(warning.starts_with("f, line 5: ") && warning.contains(offer), "{warning}");
        assert!(file.warnings_for("wan0", Direction::INGRESS).is_empty());
    }
}

#[test]
fn huge_files_and_endless_aliases_are_refused() {
    let laughs: String =
        (1..30).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}, *a{0}]\n", n - 1)).collect();
    let wide = format!("a: &a [{}]\nb: [{}]", "1,".repeat(100_000), "*a,".repeat(100_000));
    let cases = [
        ("#".repeat((1 << 20) + 1), "larger than 1 MiB"),
        (format!("a0: &a0 [x]\n{laughs}"), "expand too far"),
        (wide, "expand too far"),
        ("a: &a [*a]".into(), "expand too far"),
        ("[".repeat(1 << 20), "nested too deeply"),
        (String::new(), "is empty"),
    ];
    for (text, expected) in cases {
        let message = read(text.as_bytes()).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
    assert!(
        ConfigFile::read("/dev/zero".as_ref())
            .unwrap_err()
            .to_string()
            .contains("larger than 1 MiB")
    );
}

#[test]
fn rates_times_and_sizes_are_read_as_tc_and_people_write_them() {
    let rates = [
        ("20mbit", 20e6),
        ("1.5Gbit", 1.5e9),
        ("20 Mbit/s", 20e6),
        ("20 Mb/s", 20e6),
        ("2 MB/s", 16e6),
        ("1kibit", 1024.0),
        ("64000", 64e3),
    ];
    rates
        .iter()
        .for_each(|&(text, bits)| assert_eq!(parse_rate(text), Ok(Rate(bits as u64)), "{text}"));
    for wrong in ["", "20M", "20 Mbps", "999bit", "401gbit", "-1mbit", "1,5mbit", "1e6", "NaN"] {
        assert!(parse_rate(wrong).is_err(), "{wrong}");
    }
    assert_eq!(
        ["5 ms", "0.005s", "5000\u{b5}s", "5MS"].map(str::parse),
        [const { Ok(Delay(Nanos(5_000_000))) }; 4]
    );
    assert!(["5", "0ms", "2h"].iter().all(|wrong| wrong.parse::<Delay>().is_err()));
    assert_eq!(
        ["1500", "1500B", "12000bit", "1.5 kB"].map(str::parse),
        [const { Ok(Size { bits: 12_000 }) }; 4]
    );
}

#[test]
fn link_keywords_add_up_or_overwrite_as_in_cake() {
    let cases = [
        ("raw", (0, 0, false, Framing::None)),
        ("docsis", (18, 64, true, Framing::None)),
        ("ethernet ether-vlan ether-vlan", (46, 84, true, Framing::None)),
        ("pppoe-ptm ether-vlan", (34, 0, true, Framing::Ptm)),
        ("pppoa-vcmux ethernet", (48, 84, true, Framing::Atm)),
        ("ethernet conservative", (48, 84, true, Framing::Atm)),
        ("pppoe-llcsnap overhead -14 mpu 60 noatm", (-14, 60, true, Framing::None)),
        ("raw add 18 atm", (18, 0, false, Framing::Atm)),
        ("bridged-ptm raw", (0, 0, false, Framing::Ptm)),
    ];
    for (text, expected) in cases {
        let it = text.parse::<LinkOverhead>().unwrap().overhead;
        assert_eq!((it.extra, it.minimum, it.from_network_layer, it.framing), expected, "{text}");
    }
    assert!(
        ["overhead 257", "mpu", &"ethernet ".repeat(7)]
            .iter()
            .all(|wrong| wrong.parse::<LinkOverhead>().is_err())
    );
}

/// Pieces of valid settings, and the values at which parsers break.
#[rustfmt::skip]
const PIECES: [&str; 44] = [
    "0", "1", "8", "46", "65500", "65535", "4294967295", "18446744073709551616", "400", ".", "-", "/", ":", ",", " ", "%", "0x",
    "k", "M", "gi", "bit", "B", "/s", "ms", "ns", "h", "\u{b5}", "\u{130}", "\u{2013}", "overhead ", "atm", "::", "EF",
    "\n", "\t", "[", "}", "&a ", "*a", "!", "~", "'", "split: off, ", "\n      thresholds: ",
];

fn scrap() -> impl Strategy<Value = String> {
    vec(select(&PIECES[..]), 0..5).prop_map(|pieces| pieces.concat())
}

/// What is accepted is stored as text, and must come back from it the same.
fn survives<T: FromStr<Err = String> + Display + PartialEq + Debug>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse(), Ok(value));
    }
}

proptest! {
    #![proptest_config(Config {
        cases: std::env::var("CONFIG_CASES").map_or(10_000, |count| count.parse().unwrap()),
        rng_seed: RngSeed::Fixed(2016),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn no_text_breaks_a_unit_parser(text in prop_oneof![4 => scrap(), 1 => ".{0,12}"]) {
        let parsers = [survives::<LinkRate>, survives::<PolicerRate>, survives::<Delay>, survives::<Size>, survives::<Probability>,
            survives::<Dscp>, survives::<LinkOverhead>, survives::<Span>, survives::<Masked>, survives::<rule::Prefix>, survives::<file::Metrics>];
        parsers.iter().for_each(|parser| parser(&text));
    }

    #[test]
    fn printed_settings_read_back_the_same_whatever_the_names(name in prop_oneof![scrap(), "(?s).{0,8}", "null|~|NULL|1e3"]) {
        let mut policies = ConfigFile::parse("f".as_ref(), CLEAN.as_bytes()).unwrap().policies;
        let policy = policies.values_mut().next().unwrap();
        policy.rules.as_mut().unwrap()[0].class = Some(name.clone());
        policy.classes.as_mut().unwrap()[1].name = name;
        policies.insert(("#a,b".into(), Direction::EGRESS), Policy::default());
        let text = printing::to_yaml(&policies);
        prop_assert_eq!(ConfigFile::parse("f".as_ref(), text.as_bytes()).unwrap().policies, policies);
    }

    #[test]
    fn a_damaged_file_is_refused_by_name_or_can_be_stored(edits in vec((any::<Index>(), 0..6_usize, scrap()), 1..3)) {
        let mut bytes = CLEAN.as_bytes().to_vec();
        for (at, length, text) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + length), text.bytes());
        }
        match read(&bytes) {
            Ok(policies) => prop_assert_eq!(serde_json::from_value::<Vec<Policy>>(serde_json::to_value(&policies)?)?, policies),
            Err(error) => prop_assert!(error.to_string().starts_with("f.yaml")),
        }
    }
}
