use super::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

/// One router, in each of the formats.
const ROUTER: [(&str, &str); 7] = [
    (
        "sqm",
        "config queue 'wan'
\toption enabled '1'
\toption interface 'eth1'
\toption download '95000' # Measured.
\toption upload \"19500\"
\toption qdisc 'cake'
\toption script 'layer_cake.qos'
\toption qdisc_advanced '1'
\toption itarget 'auto'
\toption linklayer 'atm'
\toption overhead '40'
\toption eqdisc_opts 'diffserv4 dual-srchost ack-filter rtt 30ms'
",
    ),
    (
        "-",
        "sqm.@queue[0]=queue
sqm.@queue[0].enabled='1'
sqm.@queue[0].interface='eth1'
sqm.@queue[0].download='95000'
sqm.@queue[0].upload='19500'
sqm.@queue[0].script='piece_of_cake.qos'
sqm.@queue[0].linklayer='atm'
sqm.@queue[0].overhead='40'
sqm.@queue[0].eqdisc_opts='diffserv4 dual-srchost ack-filter regional'
",
    ),
    (
        "nowhere/eth1.iface.conf",
        "# It's ADSL.
UPLINK=19500
export DOWNLINK = 95000
SCRIPT=layer_cake.qos
#QDISC=fq_codel
LINKLAYER=atm OVERHEAD=40
MINE='diffserv4 dual-srchost'
EQDISC_OPTS=\"$MINE
  ack-filter rtt 30ms\"
",
    ),
    (
        "shape.sh",
        "#!/bin/sh
WAN=eth1; UP=${UP:-19500}
# tc qdisc add dev eth0 root cake bandwidth 1mbit
$TC qdisc del dev $WAN root 2>/dev/null || true
sudo /sbin/tc qdisc add root dev \"$WAN\" handle 1: cake bandwidth ${UP}kbit nat \\
    diffserv4 overhead 8 atm dual-srchost >/dev/null 2>&1
tc q c dev $WAN root cake ack-filter rtt 30000 overhead 40
tc qdisc add dev $WAN handle ffff: ingress
tc qdisc replace dev down root cake bandwidth 11875kbps besteffort nat wash overhead 40 atm
tc filter add dev $WAN parent ffff: matchall action mirred egress redirect dev down
",
    ),
    (
        "-",
        "root@router:~# tc -s qdisc
qdisc noqueue 0: dev lo root refcnt 2
qdisc cake 8001: dev eth1 root refcnt 2 bandwidth 19500Kbit diffserv4 dual-srchost nat nowash ack-filter split-gso rtt
30.0ms atm overhead 40
 Sent 2786 bytes 21 pkt (dropped 0, overlimits 6 requeues 0)
 backlog 0b 0p requeues 0
  flows 3
qdisc ingress ffff: dev eth1 parent ffff:fff1 ----------------
qdisc cake 8002: dev ifb4eth1 root refcnt 2 bandwidth 95Mbit besteffort triple-isolate nat wash no-ack-filter split-gso rtt 100ms atm overhead 40
lan users see no lag
me@router:~$
",
    ),
    (
        "-",
        r#"[{"kind":"cake","handle":"1:","dev":"eth1","root":true,"options":{"bandwidth":2437500,
"diffserv":"diffserv4","flowmode":"dual-srchost","nat":true,"wash":false,"ack-filter":"enabled",
"split_gso":true,"rtt":30000,"raw":false,"atm":"atm","overhead":40,"fwmark":"0"}},
{"kind":"cake","handle":"2:","dev":"ifb4eth1","root":true,"options":{"bandwidth":11875000,
"diffserv":"besteffort","nat":true,"wash":true,"ack-filter":"disabled","atm":"atm","overhead":40}}]"#,
    ),
    (
        "-",
        "[Match]
Name=eth1
[Network]
DHCP=yes
[CAKE]
Bandwidth=1M
Bandwidth=19.5M
; Wash=yes
OverheadBytes=40
CompensationMode=atm
PriorityQueueingPreset=diffserv4
FlowIsolationMode=dual-src-host
NAT=yes
AckFilter=true
RTTSec=30ms

[Match]
Name=ifb4eth1
[CAKE]
Bandwidth = 95M
CompensationMode=atm
OverheadBytes=40
PriorityQueueingPreset=besteffort
NAT=on
Wash=1
SplitGSO=
",
    ),
];

const ROUTER_YAML: &str = "\
interfaces:
  eth1:
    egress:
      rate: 19500kbit
      link: overhead 40 atm
      preset: diffserv4
      isolation: dual-srchost
      nat: on
      ack-filter: on
      rtt: 30ms
    ingress:
      rate: 95mbit
      link: overhead 40 atm
      preset: besteffort
      isolation: triple-isolate
      nat: on
      wash: on
";

/// The file's text, and the warnings.
fn import_as(name: &str, bytes: &[u8], choice: Choice) -> Result<(String, String)> {
    let mut findings = Findings::default();
    findings.read_bytes(name.as_ref(), bytes)?;
    Ok((printing::to_yaml(&findings.policies(choice)?), findings.warnings.join("\n")))
}

/// Imports `text`, and gives the resulting file on one line.
#[track_caller]
fn import(text: &str) -> (String, String) {
    let (yaml, warnings) = import_as("f", text.as_bytes(), Choice::default()).unwrap();
    (Vec::from_iter(yaml.split_whitespace()).join(" "), warnings)
}

/// Each case is a text, a part of its settings and a part of its warnings, or "" for none.
#[track_caller]
fn assert_cases(prefix: &str, cases: &[(&str, &str, &str)]) {
    for (text, settings, warning) in cases {
        let (yaml, warnings) = import(&format!("{prefix}{text}"));
        let warned = warnings.contains(warning) && warnings.is_empty() == warning.is_empty();
        assert!(yaml.contains(settings) && warned, "{text}\n{yaml}\n{warnings}");
    }
}

#[test]
fn every_format_gives_the_same_file_however_it_was_saved() {
    for (name, text) in ROUTER {
        let windows = format!("\u{feff}{}", text.replace('\n', " \r\n"));
        let mut forms = vec![
            text.into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.into_bytes(),
            text.replace(' ', "\u{a0}").replace('\'', "\u{2019}").into_bytes(),
        ];
        if !text.starts_with("[{") {
            forms.push([b"# Caf\xe9\n```\n", text.as_bytes(), b"```"].concat());
        }
        for bytes in forms {
            let imported = import_as(name, &bytes, Choice::default()).unwrap();
            assert_eq!(imported, (ROUTER_YAML.into(), String::new()), "{text}");
        }
    }
}

#[test]
fn options_mean_what_they_mean_to_tc() {
    let cases = [
        ("", "rate: 8mbit preset: diffserv3 isolation: triple-isolate nat: off", ""),
        ("bandwidth 2mbps", "rate: 16mbit", ""),
        ("bandwidth 20000", "rate: 20kbit", "has no unit"),
        ("unlimited", "egress: preset:", "no bandwidth"),
        ("pppoe-ptm ether-vlan", "link: pppoe-ptm ether-vlan", ""),
        ("pppoe-ptm raw", "8mbit preset:", ""),
        ("raw atm overhead 0", "link: raw atm", ""),
        ("raw overhead 18", "link: raw add 18", ""),
        ("noatm overhead -4 mpu 64", "link: overhead -4 mpu 64", ""),
        ("diffserv besteffort precedence fwmark 0400", "preset: precedence fwmark: 0x100", ""),
        ("rtt 1e+03s ingress no-split-gso", "charge-drops: on rtt: 1000s split: off", ""),
        ("flowblind ack-filter-aggressive", "flowblind nat: off ack-filter: aggressive", ""),
        ("memlimit 32Mb", "", "`memlimit 32mb` does not carry over"),
        ("autorate-ingress", "", "`autorate:`"),
        ("diffserv-llt", "", "`diffserv-llt` does not carry over"),
    ];
    assert_cases("tc qdisc add dev eth0 root cake bandwidth 8mbit ", &cases);
}

#[test]
fn sqm_scripts_are_followed_in_what_they_set_up() {
    let cases = [
        (
            "DOWNLINK=0",
            "egress: rate: 1mbit preset: besteffort isolation: triple-isolate nat: on",
            "",
        ),
        ("SCRIPT=layer_cake.qos\nSQUASH_INGRESS=0", "rate: 2mbit preset: diffserv3", ""),
        ("SCRIPT=simplest.qos\nEECN=NOECN", "besteffort isolation: flows nat: off ecn: off", ""),
        ("SCRIPT=simple.qos\nLINKLAYER=atm\nOVERHEAD=26", "link: raw add 26 atm", "three tiers"),
        (
            "SCRIPT=simplest.qos\nEQDISC_OPTS='interval 30ms quantum 300'",
            "rtt: 30ms",
            "`quantum 300`",
        ),
        ("LINKLAYER=ethernet\nLLAM=tc_stab\nOVERHEAD=4\nSTAB_MPU=64", "link: raw add 4 mpu 64", ""),
        ("OVERHEAD=44", "1mbit preset:", "`OVERHEAD=44` does not carry over"),
        ("ILIMIT=500", "", "`ILIMIT=500` does not carry over"),
        ("EECN=NOECN", "", "CAKE marks all the same"),
        ("SCRIPT=mine.qos", "preset: diffserv3", "read as layer_cake.qos"),
    ];
    assert_cases("IFACE=eth0\nUPLINK=1000\nDOWNLINK=2000\n", &cases);

    let section = |name, on| {
        format!(
            "config queue\noption interface {name}\noption enabled {on}\noption upload 1000\noption download 0\n"
        )
    };
    let (yaml, warnings) = import(&(section("old", 0) + &section("new", 1)));
    assert!(
        yaml.contains("new:") && !yaml.contains("old:") && warnings.contains("old is left out")
    );
    assert_cases("", &[(&section("old", 0), "old: egress", "though it is not enabled")]);
}

#[test]
fn an_ifb_is_paired_with_its_interface_and_a_guess_is_named() {
    let cases = [
        (
            "qdisc cake 1: dev ifb0 root bandwidth 5Mbit\nqdisc ingress ffff: dev a parent ffff:fff1",
            "a: ingress: rate: 5mbit",
            "taken to serve a",
        ),
        (
            "qdisc cake 1: dev ifb4enx00112233 root bandwidth 5Mbit\nqdisc ingress ffff: dev enx001122334455",
            "enx001122334455: ingress",
            "",
        ),
        ("$ tc qdisc show dev a\nqdisc cake 1: root refcnt 2 bandwidth 5Mbit", "a: egress", ""),
        ("qdisc cake 1: root refcnt 2 bandwidth 5Mbit", "wan0: egress", "--device"),
        ("qdisc cake 1: dev lan root bandwidth 5Mbit ingress", "lan: egress", ""),
        (
            "qdisc cake_mq 1: dev a root bandwidth 5Mbit\nqdisc cake 0: dev a parent 1:1",
            "rate: 5mbit",
            "",
        ),
        (
            "qdisc htb 1: dev a root\nqdisc cake 2: dev a parent 1:1 bandwidth 5Mbit",
            "5mbit",
            "htb qdisc on a",
        ),
        (
            "qdisc cake 1: dev a root bandwidth 5Mbit raw overhead 0\n linklayer atm overhead 9",
            "link: raw add 9 atm",
            "",
        ),
        ("# tc qdisc add root dev a cake bandwidth 5Mbit", "a: egress: rate: 5mbit", ""),
        ("bandwidth 5mbit docsis", "rate: 5mbit link: docsis", "--device"),
        (
            "[Match]\nName=en*\n[CAKE]\nBandwidth=5M\nUseRawPacketSize=yes\nCompensationMode=ptm",
            "link: raw ptm",
            "--device",
        ),
    ];
    assert_cases("", &cases);

    let named = |text: &str, device| {
        import_as(
            "f",
            text.as_bytes(),
            Choice { device: Some(device), renames: true, incoming: false },
        )
    };
    assert_eq!(named(ROUTER[0].1, "ppp0").unwrap().0, ROUTER_YAML.replace("eth1", "ppp0"));
    let two = format!("{}qdisc cake 3: dev lan root bandwidth 5Mbit", ROUTER[4].1);
    assert_eq!(named(&two, "eth1").unwrap().0, ROUTER_YAML);
    assert!(named(&two, "eth2").unwrap_err().to_string().contains("only of eth1, lan"));
}

#[test]
fn marks_that_actions_restore_become_rules_on_the_connection() {
    let prefix = "tc qdisc add dev ifb0 root cake bandwidth 5mbit fwmark 0xf0
                  tc filter add dev a ingress matchall ";
    let redirect = |actions| format!("{actions} action mirred egress redirect dev ifb0");
    let cases = [
        (
            &*redirect("action connmark"),
            "rules: - { class: voice, connmark: [0x30/0xf0] } - { class: besteffort, connmark: [0x20/0xf0] }",
            "",
        ),
        (
            &redirect("action ctinfo dscp 0xfc000000 0x01000000"),
            "{ class: bulk, connmark: [0x5000000/0xfd000000, 0x21000000/0xfd000000] } - { class: besteffort, connmark: [0x1000000/0x1000000] }",
            "write no DSCP",
        ),
        (&redirect(""), "fwmark: 0xf0", "no mark yet"),
    ];
    assert_cases(prefix, &cases);
}

#[test]
fn what_cannot_be_read_is_refused_with_its_line() {
    let cases = [
        ("\ntc qdisc add dev a root cake bandwidth ${UP}kbit", "line 2: `$UPkbit` has no value"),
        ("tc qdisc add dev a root cake overhead 999", "line 1: `overhead` needs a number"),
        (
            "config queue\noption enabled 1\noption upload 'fast'",
            "line 3: upload=fast: `fast` is not a rate",
        ),
        ("[CAKE]\nNAT=perhaps", "line 2: NAT: `perhaps` is neither"),
        ("qdisc fq_codel 0: dev eth0 root", "found no shaper"),
        ("qdisc cake 1: dev ifb4a root bandwidth unlimited", "found no shaper"),
        (ROUTER_YAML, "fsb's own settings already"),
    ];
    for (text, expected) in cases {
        let message = import_as("f", text.as_bytes(), Choice::default()).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 3000,
        rng_seed: RngSeed::Fixed(2016),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_damaged_file_is_refused_or_gives_settings_that_work(
        (name, text) in select(&ROUTER[..]),
        edits in vec((any::<Index>(), 0..12_usize, "[ -~\n\u{e9}]{0,2}| (raw|dev|stab|ingress|rtt|0|1e999) "), 1..4),
    ) {
        let mut bytes = text.as_bytes().to_vec();
        for (at, length, text) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + length), text.bytes());
        }
        if let Ok((yaml, _)) = import_as(name, &bytes, Choice::default()) {
            for ((_, direction), policy) in ConfigFile::parse("f".as_ref(), yaml.as_bytes()).unwrap().policies {
                prop_assert!(Preview::assuming(LinkFacts::default(), &policy, direction).is_ok());
            }
        }
    }
}

#[test]
fn what_a_script_may_not_run_is_named_and_never_blended() {
    let cake = "tc qdisc replace dev eth0 root cake bandwidth";
    let last = "rate: 5mbit preset: diffserv3 isolation: triple-isolate nat: off";
    for script in [
        format!("if [ $A ]; then\n{cake} 9mbit ack-filter\nelse\n{cake} 5mbit\nfi"),
        format!("case $A in\na) {cake} 9mbit ack-filter ;;\nb) {cake} 5mbit ;;\nesac"),
        format!("[ $A ] && {cake} 9mbit ack-filter || {cake} 5mbit"),
    ] {
        let (yaml, warnings) = import(&script);
        assert!(
            yaml.ends_with(last) && warnings.contains("a condition chooses"),
            "{script}\n{yaml}\n{warnings}"
        );
    }
    assert_cases(
        "",
        &[
            (&format!("{cake} 5mbit\necho \"try {cake} 9mbit\""), last, "line 2 only prints"),
            (
                &format!(
                    "case $1 in\nstart) {cake} 5mbit ;;\nstop) tc qdisc del dev eth0 root ;;\nesac"
                ),
                last,
                "",
            ),
            (&format!("B=5mbit\n{cake} ${{A:-${{B:-7mbit}}}}"), last, ""),
        ],
    );
}

#[test]
fn a_redirect_of_some_packets_only_is_named() {
    let redirect = |filter: &str| {
        format!(
            "tc filter add dev eth0 parent ffff: {filter} action mirred egress redirect dev ifb0\n"
        )
    };
    let both = redirect("protocol ip u32 match u32 0 0") + &redirect("protocol ipv6 matchall");
    assert_cases(
        "tc qdisc add dev ifb0 root cake bandwidth 2mbit\n",
        &[
            (&redirect("protocol all flower src_mac 02:00:00:00:00:01"), "2mbit", "only some"),
            (&redirect("protocol ip u32 match ip dport 6881 0xffff"), "2mbit", "only some"),
            (&redirect("protocol ip u32 match u32 0 0"), "2mbit", "only some"),
            (&both, "2mbit", ""),
        ],
    );
}

#[test]
fn cake_autorates_and_qosifys_own_files_are_read() {
    let rates = "ul_if=wan\nmin_dl_shaper_rate_kbps=8000\nbase_dl_shaper_rate_kbps=40000\nreflectors=(\n\"192.0.2.1\" # One.\n\"192.0.2.2\")\n";
    let moving = "autorate: min: 8mbit reflectors: [192.0.2.1, 192.0.2.2]";
    let qosify = "config device up\noption name wan\noption bandwidth 9mbit\noption bandwidth_down 90mbit\noption overhead_type docsis\n";
    assert_cases(
        "",
        &[
            (rates, moving, "say nothing of the link"),
            (
                qosify,
                "wan: egress: rate: 9mbit link: docsis preset: diffserv4 isolation: dual-srchost nat: off ingress: rate: 90mbit",
                "",
            ),
            (&format!("config defaults\n{qosify}"), "9mbit", "code points"),
        ],
    );
    let mut findings = Findings::default();
    [rates, qosify]
        .iter()
        .for_each(|text| findings.read_bytes("f".as_ref(), text.as_bytes()).unwrap());
    let incoming =
        &findings.policies(Choice::default()).unwrap()[&("wan".into(), Direction::INGRESS)];
    assert!(incoming.autorate.is_some() && incoming.link.is_some() && findings.warnings.is_empty());
}

#[test]
fn a_network_file_is_read_with_its_drop_ins_whichever_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let [file, drop_in] =
        ["wan.network", "wan.network.d/cake.conf"].map(|name| folder.path().join(name));
    std::fs::create_dir(drop_in.parent().unwrap()).unwrap();
    std::fs::write(&file, "[Match]\nName=enp1s0").unwrap();
    for (paths, rate) in
        [(vec![&file], "20M 500K"), (vec![&drop_in], "20500000B"), (vec![&drop_in, &file], "20.5M")]
    {
        std::fs::write(&drop_in, format!("[CAKE]\nBandwidth={rate}")).unwrap();
        let mut findings = Findings::default();
        findings.read_files(&Vec::from_iter(paths.into_iter().cloned())).unwrap();
        let policies = findings.policies(Choice::default()).unwrap();
        let rate = policies[&("enp1s0".into(), Direction::EGRESS)].shaped_rate();
        assert_eq!((rate.unwrap().0, &findings.warnings[..]), (20_500_000, &[][..]));
    }
}
