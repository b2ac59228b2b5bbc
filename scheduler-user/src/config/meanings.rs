//! What people mean by words that fsb does not have, most of them CAKE's, tc's or sqm-scripts'.
//!
//! Advice names a setting as `key: value`, which [`as_flags`] rewords for the command line.

use super::{Isolation, Policy, Preset, RoundTrip, link};
use clap::ValueEnum;

/// Words, with spaces between them, and the advice for any of them. `{}` is the value given.
type Row = (&'static str, &'static str);

const NO_QDISC: &str = "fsb takes the qdisc's place, and `flows: fair` gives each flow a queue with \
                        its own CoDel";
const DIRECTIONS: &str = "the directions are `egress:` for uploads and `ingress:` for downloads";

#[rustfmt::skip]
const DOCUMENT_KEYS: &[Row] = &[
    ("devices device dev iface links queue queues", "list each interface under `interfaces:`"),
    ("defaults default common templates anchors", "a key that only holds settings for `<<` must start with `x-`"),
    ("listen prometheus exporter port", "write `metrics: 127.0.0.1:9473`"),
    ("egress ingress", "it belongs under an interface's name, under `interfaces:`"),
];

#[rustfmt::skip]
const INTERFACE_KEYS: &[Row] = &[
    ("upload uplink up out outgoing outbound tx root download downlink down in incoming inbound rx ifb", DIRECTIONS),
    ("metrics interfaces", "it belongs at the top of the file, with no indentation"),
];

#[rustfmt::skip]
const SETTING_KEYS: &[Row] = &[
    ("bandwidth speed bw ceil maxrate", "write `rate: {}`"),
    ("upload uplink", "write `rate: {}kbit` for outgoing traffic, if that is in kilobits"),
    ("download downlink", "write `rate: {}kbit` for incoming traffic, if that is in kilobits"),
    ("unlimited", "write `rate: unlimited`"),
    ("overhead overheadbytes", "write `link: overhead {}`, with any other link keywords"),
    ("mpu mpubytes tcmpu stabmpu", "write `link: mpu {}`, with any other link keywords"),
    ("linklayer stab compensationmode framing encapsulation", "give the link's keywords, like `link: overhead 44 atm`"),
    ("mtu tcmtu", "fsb reads the MTU from the device"),
    ("ingress", "CAKE's keyword is `charge-drops: on`. The direction of that name is indented like `egress:`"),
    ("egress", "CAKE's keyword is `charge-drops: off`, the default. The direction of that name is indented like `ingress:`"),
    ("nonat", "write `nat: off`"),
    ("nowash", "write `wash: off`"),
    ("noecn", "write `ecn: off`"),
    ("iecn eecn ingress-ecn egress-ecn", "write `ecn: on` or `ecn: off`"),
    ("squash squash-dscp zero-dscp zero-dscp-ingress", "write `wash: on`"),
    ("squash-ingress ignore-dscp ignore-dscp-ingress", "write `preset: besteffort`"),
    ("split-gso gso", "write `split: on` or `split: off`"),
    ("no-split-gso", "write `split: off`"),
    ("ack-filter-aggressive", "write `ack-filter: aggressive`"),
    ("no-ack-filter", "write `ack-filter: off`"),
    ("autorate-ingress", "`autorate` follows a link whose rate moves, between a `min` and a `max`"),
    ("diffserv tins script priorityqueueingpreset", "choose the classes like `preset: diffserv4`"),
    ("flowmode flowisolationmode fairness", "write it like `isolation: triple-isolate`"),
    ("firewallmark mark", "`fwmark: MASK` lets the mark pick the class, and a rule can match on it"),
    ("interval rttsec", "write `rtt: {}`"),
    ("target itarget etarget", "CoDel's target follows from the round trip, as in `rtt: 100ms`"),
    ("memlimit limit ilimit elimit", "the classes' delays size the queue, or else `thresholds: K0,K1,...` in packets"),
    ("qdisc cake fq-codel codel", NO_QDISC),
    ("qdisc-opts iqdisc-opts eqdisc-opts options", "each of CAKE's options has a setting of its own, which `fsb import` finds"),
    ("delay latency", "a delay belongs to a class, under `classes:`"),
];

#[rustfmt::skip]
const CLASS_KEYS: &[Row] = &[
    ("latency target deadline bound max-delay", "write `delay: {}`"),
    ("limit packets size", "write `threshold: {}`, in packets"),
    ("rate bandwidth ceil max min", "`share` is what a class may use at its own priority, and `police` with `excess: drop` caps it"),
    ("prio priority", "the classes' order is their priority, highest first"),
    ("rules rule filter filters", "a class's rules go under `match:`"),
    ("tos diffserv", "write code points like `dscp: EF`"),
    ("class tin", "write `name: {}`"),
];

#[rustfmt::skip]
const RULE_KEYS: &[Row] = &[
    ("dport dest-port destination-port", "write `dst-port: {}`"),
    ("sport source-port", "write `src-port: {}`"),
    ("source saddr src-ip from", "write `src: {}`"),
    ("destination dest daddr dst-ip to", "write `dst: {}`"),
    ("ip address addr client", "`host` is the machine on our side, and `src` and `dst` are the packet's own addresses"),
    ("fwmark fw", "write `mark: {}`"),
    ("ctmark ct-mark", "write `connmark: {}`"),
    ("tos diffserv", "write code points like `dscp: EF`"),
    ("length len bytes", "write `size: {}`"),
    ("pcp cos vlan-prio", "write `vlan-priority: {}`"),
    ("vlan vlan-id", "rules see only a tag's priority; attach to the VLAN's own device"),
    ("tin flowid classid name", "name the class with `class`"),
    ("match", "a rule's fields stand beside its `class`"),
];

/// The advice for wrong values, by the kind of value as its error names it.
#[rustfmt::skip]
const VALUES: &[(&str, &[Row])] = &[
    ("flow mode", &[
        ("on true yes cake fq fq-codel sfq drr", "write `flows: fair`"),
        ("none fifo", "write `flows: off`"),
    ]),
    ("side", &[
        ("on true yes auto", "leave it out, and the hosts on our side share equally"),
        ("both", "write `isolation: triple-isolate`"),
        ("none", "write `hosts: off`"),
    ]),
    ("isolation mode", &[
        ("none off false no", "`isolation: flows` ignores hosts, and `isolation: flowblind` flows too"),
        ("source src", "`isolation: dual-srchost` shares by source and then by flow"),
        ("destination dst", "`isolation: dual-dsthost` shares by destination and then by flow"),
    ]),
    ("discipline", &[
        ("prio priority strict sp pfifo-fast", "strict priority is `discipline: hol`"),
        ("pfifo bfifo", "write `discipline: fifo`"),
        ("cake fq fq-codel codel sfq drr fair", NO_QDISC),
        ("wfq las", "it is a way for flows to share a class, like `flows: wfq`"),
        ("htb hfsc tbf", "shape with `rate: 20mbit`, and give a class a `share`"),
    ]),
    ("preset", &[
        ("piece-of-cake piece-of-cake.qos simplest simplest.qos none off", "write `preset: besteffort`"),
        ("layer-cake layer-cake.qos simple simple.qos cake", "write `preset: diffserv3`"),
        ("diffserv", "write `preset: diffserv4`"),
    ]),
    ("link keyword", &[
        ("vdsl vdsl2 fttc", "VDSL2 is `link: pppoe-ptm`, or `link: bridged-ptm` without PPPoE"),
        ("adsl adsl2 adsl2+ pppoa", "ADSL has several encapsulations, and `link: conservative` allows for the worst"),
        ("dsl pppoe", "PPPoE is `link: pppoe-ptm` on VDSL2, `link: pppoe-llcsnap` on ADSL and `link: ethernet add 8` on fibre"),
        ("cable coax hfc", "write `link: docsis`"),
        ("fibre fiber ftth fttp gpon eth", "write `link: ethernet`"),
        ("vlan 802.1q dot1q", "add `ether-vlan` for each tag"),
        ("none off no", "write `link: raw`"),
        ("via-ethernet", "CAKE ignores it too; remove it"),
    ]),
    ("setting", &[
        ("1 enable enabled ecn nat wash split-gso ingress", "write `on`"),
        ("0 disable disabled none noecn nonat nowash no-split-gso egress", "write `off`"),
    ]),
    ("ACK filter", &[
        ("1 enable enabled ack-filter", "write `ack-filter: on`"),
        ("0 disable disabled none", "write `ack-filter: off`"),
    ]),
    ("back end", &[
        ("bpf ebpf kernel tc", "write `backend: qdisc`"),
        ("user userspace tun tap", "write `backend: relay`"),
    ]),
    ("action", &[("shot discard", "write `drop`"), ("reclassify", "write `demote`")]),
    ("protocol", &[
        ("dns http https quic ssh sip ntp rtp", "match a service by its `port`"),
        ("ip ipv4 ipv6 all any", "leave it out to match every protocol"),
        ("ping", "write `protocol: [icmp, icmpv6]`"),
        ("ipv6-icmp icmp6", "write `protocol: icmpv6`"),
    ]),
];

/// The kinds of value for which one of CAKE's keywords may have been put in the wrong setting.
const NEAR_CAKE: [&str; 7] =
    ["flow mode", "side", "isolation mode", "discipline", "preset", "link keyword", "ACK filter"];

/// Without the letter case, dashes and underscores in which spellings of one word differ.
pub(super) fn folded(word: &str) -> String {
    word.chars().filter(|c| !"-_".contains(*c)).flat_map(char::to_lowercase).collect()
}

fn look_up(rows: &[Row], word: &str, value: Option<&str>) -> Option<String> {
    let word = folded(word);
    let (_, advice) = rows.iter().find(|row| row.0.split(' ').any(|it| folded(it) == word))?;
    Some(advice.replace("{}", value.unwrap_or("N")))
}

fn has_key<T: Default + serde::Serialize>(key: &str) -> bool {
    serde_json::to_value(T::default()).is_ok_and(|all| all.get(key).is_some())
}

/// The advice for a word that stands where a setting's key should.
pub fn of_setting(word: &str, value: Option<&str>) -> Option<String> {
    let lower = word.to_ascii_lowercase();
    look_up(SETTING_KEYS, word, value).or_else(|| {
        let key = match () {
            () if Preset::from_str(word, true).is_ok() => "preset",
            () if Isolation::from_str(word, true).is_ok() => "isolation",
            () if link::is_keyword(&lower) => "link",
            () if RoundTrip::named(word).is_some() => "rtt",
            () if ["nat", "wash", "ack-filter", "ecn", "l4s"].contains(&&*lower) => {
                return Some(format!("it is a setting of its own: write `{lower}: on`"));
            }
            () => return None,
        };
        Some(format!("write `{key}: {lower}`"))
    })
}

/// The advice for a key that the struct named `owner` does not have.
pub(super) fn of_key(owner: &str, key: &str, value: Option<&str>) -> Option<String> {
    let is_setting = || has_key::<Policy>(key) || of_setting(key, value).is_some();
    let (rows, misplaced, home) = match owner {
        "Policy" => return of_setting(key, value),
        "Document" => (DOCUMENT_KEYS, is_setting(), "an interface's `egress:` or `ingress:`"),
        "Interface" => (INTERFACE_KEYS, is_setting(), "`egress:` or `ingress:`"),
        "ClassSpec" if has_key::<super::Rule>(key) => (CLASS_KEYS, true, "the class's `match:`"),
        "ClassSpec" => (CLASS_KEYS, has_key::<Policy>(key), "the direction, beside `classes:`"),
        "Rule" => (RULE_KEYS, false, ""),
        _ => return None,
    };
    look_up(rows, key, value).or_else(|| misplaced.then(|| format!("it belongs under {home}")))
}

/// The advice for a word that is no value of this `kind`.
pub(super) fn of_value(kind: &str, word: &str) -> Option<String> {
    if kind == "link keyword" && word.parse::<i16>().is_ok() {
        return Some(format!("write `link: overhead {word}`"));
    }
    let rows = VALUES.iter().find(|(known, _)| *known == kind).map_or(&[][..], |(_, rows)| rows);
    look_up(rows, word, None)
        .or_else(|| NEAR_CAKE.contains(&kind).then(|| of_setting(word, None)).flatten())
}

/// Rewords each `key: value` in `text` as a flag.
pub fn as_flags(text: &str) -> String {
    let reword = |part: &str| match part.split_once(": ").filter(|it| has_key::<Policy>(it.0)) {
        Some((key, value)) if value.contains(' ') => format!("--{key} \"{value}\""),
        Some((key, value)) => format!("--{key} {value}"),
        None => part.into(),
    };
    Vec::from_iter(text.split('`').map(reword)).join("`")
}
