//! The settings of one direction of one interface. The file's keys and the flags are the same.

use super::units::{Price, Probability};
use super::words::Word;
use super::*;
use scheduler_common::settings::FlowMode;
use serde::{Deserialize, Serialize};

/// What the user stated, and no more, so that a change can be laid over it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
#[serde(
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "settings like { rate: 20mbit }"
)]
#[command(about = None, long_about = None, next_help_heading = "Settings")]
pub struct Policy {
    /// Shape to this rate, like 20mbit; `unlimited` follows the device's own speed
    #[arg(long)]
    pub rate: Option<LinkRate>,

    /// Link overhead in CAKE's keywords, like docsis or "pppoe-ptm ether-vlan"
    #[arg(long, value_name = "KEYWORDS")]
    pub link: Option<LinkOverhead>,

    /// A ready set of classes [default: diffserv4]
    #[arg(long, value_name = "NAME", value_parser = Preset::PARSER)]
    pub preset: Option<Preset>,

    /// Let these bits of the firewall mark pick the class, 1 being the lowest [default: off]
    #[arg(long, value_name = "MASK")]
    pub fwmark: Option<MarkMask>,

    /// The thresholds in packets, highest class first, in place of those derived from delays
    #[arg(long, value_name = "K0,K1,...", allow_hyphen_values = true)]
    pub thresholds: Option<List<Threshold>>,

    /// Class i needs m*i credits for a promotion [default: 1]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    pub m: Option<Factor>,

    /// When packets move to a higher buffer [default: fsb]
    #[arg(long, value_name = "NAME", value_parser = DisciplineName::PARSER)]
    pub discipline: Option<DisciplineName>,

    /// When a packet has room [default: nested]
    #[arg(long, value_name = "RULE", value_parser = BufferRuleName::PARSER)]
    pub buffers: Option<BufferRuleName>,

    /// How flows share a class [default: fair in a preset, off with listed classes]
    #[arg(long, value_name = "MODE", value_parser = FlowModeName::PARSER)]
    pub flows: Option<FlowModeName>,

    /// With fair flows, the hosts that share equally [default: source going out, destination coming in]
    #[arg(long, value_name = "SIDE", value_parser = HostSideName::PARSER)]
    pub hosts: Option<HostSideName>,

    /// With fair flows, CAKE's word for who gets a queue and a share, in place of --hosts
    #[arg(long, value_name = "MODE", value_parser = Isolation::PARSER)]
    pub isolation: Option<Isolation>,

    /// Tell hosts apart by their addresses behind NAT [default: on]
    #[arg(long, value_name = "SWITCH", value_parser = Switch::PARSER)]
    pub nat: Option<Switch>,

    /// Clear each packet's DSCP after classifying it, and keep its ECN bits [default: off]
    #[arg(long, value_name = "SWITCH", value_parser = Switch::PARSER)]
    pub wash: Option<Switch>,

    /// With fair flows, drop a queued TCP ACK that a later one makes redundant [default: off]
    #[arg(long, value_name = "MODE", value_parser = AckFilterName::PARSER)]
    pub ack_filter: Option<AckFilterName>,

    /// Charge the link for dropped packets, which coming in have used it: CAKE's `ingress` [default: off]
    #[arg(long, value_name = "SWITCH", value_parser = Switch::PARSER)]
    pub charge_drops: Option<Switch>,

    /// Mark ECN-capable packets in place of dropping them early [default: on]
    #[arg(long, value_name = "SWITCH", value_parser = Switch::PARSER)]
    pub ecn: Option<Switch>,

    /// Mark ECT(1) packets as soon as they wait a millisecond, for scalable senders [default: on]
    #[arg(long, value_name = "SWITCH", value_parser = Switch::PARSER)]
    pub l4s: Option<Switch>,

    /// The longest usual round trip, like 30ms or satellite, which early drops allow for [default: 100ms]
    #[arg(long, value_name = "TIME")]
    pub rtt: Option<RoundTrip>,

    /// Split GSO packets before the queue [default: on]
    #[arg(long, value_name = "SWITCH", value_parser = Switch::PARSER)]
    pub split: Option<Switch>,

    /// For pj: how long a packet waits in a buffer before it jumps [default: 20ms]
    #[arg(long, value_name = "TIME")]
    pub jump_after: Option<Delay>,

    /// For mbp: the chance that a buffer jumps after a departure [default: 0.25]
    #[arg(long, value_name = "BETA")]
    pub jump_probability: Option<Probability>,

    /// Where the scheduler runs [default: auto]
    #[arg(long, value_name = "NAME", value_parser = BackendChoice::PARSER)]
    pub backend: Option<BackendChoice>,

    /// Has the daemon move the rate, starting from `rate`.
    #[arg(skip)]
    pub autorate: Option<Autorate>,

    #[arg(skip)]
    pub classes: Option<Vec<ClassSpec>>,

    /// Tried in order, before the classes' own `dscp` and `match`.
    #[arg(skip)]
    pub rules: Option<Vec<Rule>>,
}

impl Policy {
    /// These settings with those stated in `change` replaced.
    pub fn changed_by(&self, change: &Self) -> Self {
        let mut base = self.clone();
        if change.preset.is_some() || change.classes.is_some() {
            (base.preset, base.classes, base.thresholds) = (None, None, None);
        }
        if change.hosts.is_some() || change.isolation.is_some() {
            (base.hosts, base.isolation) = (None, None);
        }
        if change.rate.is_some() {
            base.autorate = None;
        }
        let change = change.clone();
        Self {
            rate: change.rate.or(base.rate),
            link: change.link.or(base.link),
            preset: change.preset.or(base.preset),
            fwmark: change.fwmark.or(base.fwmark),
            thresholds: change.thresholds.or(base.thresholds),
            m: change.m.or(base.m),
            discipline: change.discipline.or(base.discipline),
            buffers: change.buffers.or(base.buffers),
            flows: change.flows.or(base.flows),
            hosts: change.hosts.or(base.hosts),
            isolation: change.isolation.or(base.isolation),
            nat: change.nat.or(base.nat),
            wash: change.wash.or(base.wash),
            ack_filter: change.ack_filter.or(base.ack_filter),
            charge_drops: change.charge_drops.or(base.charge_drops),
            ecn: change.ecn.or(base.ecn),
            l4s: change.l4s.or(base.l4s),
            rtt: change.rtt.or(base.rtt),
            split: change.split.or(base.split),
            jump_after: change.jump_after.or(base.jump_after),
            jump_probability: change.jump_probability.or(base.jump_probability),
            backend: change.backend.or(base.backend),
            autorate: change.autorate.or(base.autorate),
            classes: change.classes.or(base.classes),
            rules: change.rules.or(base.rules),
        }
    }

    pub fn shaped_rate(&self) -> Option<scheduler_common::Rate> {
        self.rate.and_then(|rate| rate.0)
    }

    pub fn factor(&self) -> u32 {
        self.m.map_or(1, |m| m.0)
    }

    pub fn flow_mode(&self) -> FlowMode {
        let default = if self.classes.is_none() { FlowMode::Fair } else { FlowMode::Off };
        self.flows.map_or(default, Into::into)
    }

    /// Only the flow modes signal congestion early, so with `flows: off` nothing is marked.
    pub fn marks(&self) -> bool {
        self.ecn != Some(Switch::Off) && self.flow_mode() != FlowMode::Off
    }

    pub fn serves_l4s(&self) -> bool {
        self.l4s != Some(Switch::Off) && self.marks() && self.flow_mode() == FlowMode::Fair
    }

    pub fn splits(&self) -> bool {
        self.split != Some(Switch::Off)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a class like { name: voice, delay: 5ms }")]
pub struct ClassSpec {
    pub name: String,
    pub delay: Option<Delay>,
    pub threshold: Option<Threshold>,
    pub price: Option<Price>,
    pub dscp: Option<List<Dscp>>,
    #[serde(rename = "match")]
    pub matches: Option<Vec<Rule>>,
    pub default: Option<Switch>,
    pub overflow: Option<ExcessName>,
    pub expire: Option<Delay>,
    pub police: Option<PolicerSpec>,
    pub share: Option<PolicerRate>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a policer like { rate: 2mbit, burst: 15kB }")]
pub struct PolicerSpec {
    pub rate: PolicerRate,
    pub burst: Option<Size>,
    pub excess: Option<ExcessName>,
}
