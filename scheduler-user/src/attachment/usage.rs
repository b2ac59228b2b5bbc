//! Which hosts and flows fill a link, from two looks at its flow tables.

use super::Status;
use super::map::Map;
use crate::config::{FlowModeName, Protocol};
use scheduler_common::Rate;
use scheduler_common::census::{Entry, FlowFacts, Tenancy};
use scheduler_common::classify::Address;
use serde::{Serialize, Serializer};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

/// What every entry of an attachment's tables had sent at one moment.
pub struct Census {
    at: Instant,
    attachment: u32,
    hosts: HashMap<Tenancy, Entry<Option<Address>>>,
    flows: HashMap<Tenancy, Entry<FlowFacts>>,
}

/// The hosts and flows that sent or had packets queued, the busiest first.
#[derive(Clone, Debug, Serialize)]
pub struct Usage {
    pub seconds: f64,
    pub hosts: Vec<HostUsage>,
    pub flows: Vec<FlowUsage>,
}

#[derive(Clone, Debug, Serialize)]
pub struct HostUsage {
    /// `None` for all those that are not told apart.
    pub address: Option<IpAddr>,
    #[serde(rename = "rate_bits_per_second", serialize_with = "in_bits")]
    pub rate: Rate,
    pub backlog_packets: u32,
    pub flows: usize,
}

#[derive(Clone, Debug, Serialize)]
pub struct FlowUsage {
    pub host: Option<IpAddr>,
    pub class: String,
    pub protocol: Option<String>,
    pub source: Option<IpAddr>,
    pub source_port: Option<u16>,
    pub destination: Option<IpAddr>,
    pub destination_port: Option<u16>,
    #[serde(rename = "rate_bits_per_second", serialize_with = "in_bits")]
    pub rate: Rate,
    pub backlog_packets: u32,
    pub light: bool,
}

fn in_bits<S: Serializer>(rate: &Rate, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u64(rate.0)
}

impl Usage {
    /// Gives each status its usage over the next `time`.
    pub fn measure(all: &mut [Status], time: Duration) {
        let before: Vec<_> = all.iter().map(Census::take).collect();
        if before.iter().any(Option::is_some) {
            std::thread::sleep(time);
        }
        for (status, before) in all.iter_mut().zip(before) {
            status.usage = before.and_then(|before| Census::take(status)?.since(&before, status));
        }
    }
}

impl Census {
    /// `None` if the attachment keeps no such tables, or has gone.
    pub fn take(status: &Status) -> Option<Self> {
        if status.flows != FlowModeName::Fair.word() {
            return None;
        }
        let tables = Map::open(status.attachment).ok()?.editor().ok()?.engine.flow_tables();
        Some(Self {
            at: Instant::now(),
            attachment: status.attachment,
            hosts: tables.hosts.into_iter().map(|entry| (entry.tenancy, entry)).collect(),
            flows: tables.flows.into_iter().map(|entry| (entry.tenancy, entry)).collect(),
        })
    }

    /// `None` if the two are not of the same attachment.
    pub fn since(&self, earlier: &Self, status: &Status) -> Option<Usage> {
        let seconds = (self.at - earlier.at).as_secs_f64();
        if self.attachment != earlier.attachment || seconds == 0.0 {
            return None;
        }
        let mut flows: Vec<_> = active(&self.flows, &earlier.flows, seconds)
            .map(|(entry, rate)| FlowUsage::new(entry, rate, status))
            .collect();
        flows.sort_by_key(|flow| (Reverse(flow.rate), flow.source, flow.source_port));

        // A host has an entry in each class that it uses.
        let mut hosts = BTreeMap::new();
        for (entry, rate) in active(&self.hosts, &earlier.hosts, seconds) {
            let address = entry.who.and_then(Address::ip);
            let blank = HostUsage { address, rate: Rate(0), backlog_packets: 0, flows: 0 };
            let host = hosts.entry(address).or_insert(blank);
            host.rate.0 += rate.0;
            host.backlog_packets += entry.queued;
        }
        for flow in &flows {
            hosts.entry(flow.host).and_modify(|host| host.flows += 1);
        }
        let mut hosts: Vec<_> = hosts.into_values().collect();
        hosts.sort_by_key(|host| Reverse(host.rate));
        Some(Usage { seconds, hosts, flows })
    }
}

/// An entry that was given out since the `earlier` look has sent all its bytes since then.
fn active<'a, Who>(
    now: &'a HashMap<Tenancy, Entry<Who>>,
    earlier: &'a HashMap<Tenancy, Entry<Who>>,
    seconds: f64,
) -> impl Iterator<Item = (&'a Entry<Who>, Rate)> {
    now.values().filter_map(move |entry| {
        let before = earlier.get(&entry.tenancy).map_or(0, |it| it.sent_bytes);
        let bytes = entry.sent_bytes.checked_sub(before).unwrap_or(entry.sent_bytes);
        (bytes != 0 || entry.queued != 0)
            .then_some((entry, Rate((8.0 * bytes as f64 / seconds) as u64)))
    })
}

impl HostUsage {
    pub fn name(&self) -> String {
        self.address.map_or("others".into(), |address| address.to_string())
    }
}

impl FlowUsage {
    fn new(entry: &Entry<FlowFacts>, rate: Rate, status: &Status) -> Self {
        let FlowFacts { endpoints, host, light } = entry.who;
        let mut classes = status.classes.iter().chain(&status.removed_classes);
        let class = classes.find(|class| class.account == entry.account);
        Self {
            host: host.and_then(Address::ip),
            class: class.map(|class| class.name.clone()).unwrap_or_default(),
            protocol: endpoints.protocol().map(|number| Protocol(number).name()),
            source: endpoints.source.ip(),
            source_port: endpoints.ports().map(|[port, _]| port),
            destination: endpoints.destination.ip(),
            destination_port: endpoints.ports().map(|[_, port]| port),
            rate,
            backlog_packets: entry.queued,
            light,
        }
    }

    /// Such as `tcp 192.0.2.1:49152 > 198.51.100.2:443`.
    pub fn name(&self) -> String {
        let end = |address: Option<IpAddr>, port: Option<u16>| match (address, port) {
            (Some(address), Some(port)) => SocketAddr::new(address, port).to_string(),
            (Some(address), None) => address.to_string(),
            (None, _) => "*".into(),
        };
        let Some(protocol) = &self.protocol else { return "not IP".into() };
        let (from, to) =
            (end(self.source, self.source_port), end(self.destination, self.destination_port));
        format!("{protocol} {from} > {to}")
    }
}
