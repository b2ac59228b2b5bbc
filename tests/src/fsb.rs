//! Running `fsb` on a host.

use crate::{Host, Outcome, seconds, wait_for};
use nix::sys::signal::{Signal, kill};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use tempfile::NamedTempFile;

pub fn binary() -> PathBuf {
    std::env::var_os("FSB").expect("FSB names the binary; use `cargo xtask`").into()
}

/// The back end under test.
pub fn backend() -> String {
    std::env::var("FSB_BACKEND").expect("FSB_BACKEND names the back end; use `cargo xtask`")
}

pub fn is_relay() -> bool {
    backend() == "relay"
}

pub fn config_file(text: &str) -> NamedTempFile {
    let mut file = NamedTempFile::with_suffix(".yaml").unwrap();
    file.write_all(text.as_bytes()).unwrap();
    file
}

/// One entry of `fsb status --json`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Status {
    pub device: String,
    pub direction: String,
    pub backend: String,
    pub attached: bool,
    pub state: String,
    pub discipline: String,
    pub rate_bits_per_second: Option<u64>,
    pub m: u32,
    pub unparsed_packets: u64,
    pub oversize_packets: u64,
    pub bypassed_packets: u64,
    pub lost_packets: u64,
    #[serde(default)]
    pub exempt_packets: BTreeMap<String, u64>,
    #[serde(default)]
    pub warnings: Vec<String>,
    pub classes: Vec<ClassStatus>,
    pub removed_classes: Vec<ClassStatus>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct ClassStatus {
    pub name: String,
    pub threshold: Option<u32>,
    pub delay_bound_seconds: Option<f64>,
    pub arrived_packets: u64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
    pub backlog_packets: u64,
    pub late_packets: u64,
    #[serde(default)]
    pub marked_packets: u64,
    /// Earlier releases lack it.
    #[serde(default)]
    pub l4s_marked_packets: u64,
    pub overflows: u64,
    pub push_outs: u64,
    pub promotions: u64,
    pub mean_delay_seconds: Option<f64>,
    pub max_delay_seconds: Option<f64>,
    pub drops: BTreeMap<String, u64>,
}

impl ClassStatus {
    fn counters(&self) -> impl Iterator<Item = u64> {
        let packets = [self.arrived_packets, self.sent_packets, self.sent_bytes, self.late_packets];
        let buffer = [self.overflows, self.push_outs, self.promotions, self.marked_packets];
        packets.into_iter().chain(buffer).chain(self.drops.values().copied())
    }
}

impl Status {
    #[track_caller]
    pub fn class(&self, name: &str) -> &ClassStatus {
        self.classes
            .iter()
            .chain(&self.removed_classes)
            .find(|class| class.name == name)
            .expect("such a class")
    }

    /// A counter summed over all classes, removed ones too.
    pub fn total(&self, counter: impl Fn(&ClassStatus) -> u64) -> u64 {
        self.classes.iter().chain(&self.removed_classes).map(counter).sum()
    }

    /// A counter of each present class.
    pub fn each<T>(&self, counter: impl Fn(&ClassStatus) -> T) -> Vec<T> {
        self.classes.iter().map(counter).collect()
    }

    /// Checks that no counter has fallen since `earlier`, and that all packets are accounted for.
    #[track_caller]
    pub fn assert_follows(&self, earlier: &Self) {
        let own = |it: &Self| {
            [it.unparsed_packets, it.oversize_packets, it.bypassed_packets, it.lost_packets]
        };
        let mut pairs: Vec<_> = own(self).into_iter().zip(own(earlier)).collect();
        for before in earlier
            .classes
            .iter()
            .chain(&earlier.removed_classes)
            .filter(|it| it.arrived_packets != 0)
        {
            let now = self.class(&before.name);
            let gone = now.sent_packets + now.dropped_packets;
            assert_eq!(now.arrived_packets, gone + now.backlog_packets, "{now:?}");
            pairs.extend(now.counters().zip(before.counters()));
        }
        assert!(pairs.iter().all(|(now, before)| now >= before), "{earlier:#?} became {self:#?}");
    }

    /// The obstacles that packets have met.
    pub fn obstacles(&self) -> Vec<&str> {
        self.exempt_packets
            .iter()
            .filter(|(_, count)| **count != 0)
            .map(|(name, _)| &**name)
            .collect()
    }

    pub fn thresholds(&self) -> Vec<u32> {
        self.each(|class| class.threshold.unwrap())
    }
}

impl Host {
    pub fn fsb(&self, arguments: &str) -> Outcome {
        Outcome::of(self.command(binary()).args(arguments.split_whitespace()))
    }

    /// `fsb attach` with the back end under test, which must succeed.
    #[track_caller]
    pub fn attach(&self, arguments: &str) -> String {
        self.fsb(&format!("attach {arguments} --backend {}", backend())).ok()
    }

    /// As [`Self::fsb`], as if the kernel had no BTF.
    pub fn fsb_without_btf(&self, arguments: &str) -> Outcome {
        // `ip netns exec` gives the command a /sys of its own.
        let script = format!("mount -t tmpfs none /sys/kernel/btf && exec \"$0\" {arguments}");
        Outcome::of(self.command("sh").args(["-c", &script]).arg(binary()))
    }

    /// Runs `attach` or `set` with a file that gives `device` the egress settings `policy`, which
    /// are the inside of a YAML mapping in flow style.
    #[track_caller]
    pub fn configure(&self, command: &str, device: &str, policy: &str) {
        let file =
            config_file(&format!("interfaces: {{ {device}: {{ egress: {{ {policy} }} }} }}"));
        self.fsb(&format!(
            "{command} {device} --config {} --backend {}",
            file.path().display(),
            backend()
        ))
        .ok();
    }

    #[track_caller]
    pub fn signal_relay(&self, signal: Signal) {
        let [relay] = self.processes().try_into().expect("one relay");
        kill(relay, signal).unwrap();
    }

    /// Every attachment's, by device and direction.
    #[track_caller]
    pub fn statuses(&self) -> Vec<Status> {
        let mut all: serde_json::Value =
            serde_json::from_str(&self.fsb("status --json").ok()).unwrap();
        serde_json::from_value(all["interfaces"].take()).unwrap()
    }

    /// The status of the host's only attachment.
    #[track_caller]
    pub fn status(&self) -> Status {
        let [status] = self.statuses().try_into().expect("exactly one attachment");
        status
    }

    /// As [`Self::status`], once the queue is empty.
    #[track_caller]
    pub fn drained_status(&self) -> Status {
        wait_for("the queue is empty", seconds(30), || {
            self.status().total(|class| class.backlog_packets) == 0
        });
        self.status()
    }
}
