//! A reading of an attachment. Its serialised form is the output of `fsb status --json`.

use super::map::{AttachmentCounters, ClassOutline};
use super::{Attachment, AutorateStatus, Pod, Record, Settings, State, Usage, find_link};
use crate::human::seconds;
use crate::kernel::netlink::Netlink;
use crate::kernel::privileges;
use anyhow::{Context, Result, bail};
use scheduler_common::Nanos;
use scheduler_common::counters::{ACCOUNTS, Account, ClassCounters, DropReason};
use scheduler_common::layout::{Backend, Direction, Obstacle};
use serde::{Serialize, Serializer};
use serde_json::json;

#[derive(Clone, Debug, Serialize)]
pub struct Status {
    /// The attachment's id.
    #[serde(skip)]
    pub attachment: u32,
    pub device: String,
    pub direction: &'static str,
    pub backend: &'static str,
    pub pod: Option<Pod>,
    /// Whether traffic is being scheduled.
    pub attached: bool,
    pub state: State,
    pub discipline: String,
    pub buffers: String,
    pub flows: String,
    pub hosts: String,
    pub ecn: bool,
    pub l4s: bool,
    /// The rate in force, which the thresholds and bounds are for. `None` without a shaper.
    pub rate_bits_per_second: Option<u64>,
    pub autorate: Option<AutorateStatus>,
    pub m: u32,
    pub settings: Settings,
    #[serde(flatten, serialize_with = "attachment_counters")]
    pub counters: AttachmentCounters,
    /// Packets that a redirect would have harmed, by [`Obstacle`].
    #[serde(serialize_with = "by_obstacle")]
    pub exempt_packets: [u64; Obstacle::ALL.len()],
    /// What keeps traffic from the queue, each with its fix. Only [`Status::all`] looks for it.
    pub warnings: Vec<String>,
    pub classes: Vec<ClassStatus>,
    /// Classes that a change has removed. Their queued packets still drain and count.
    pub removed_classes: Vec<ClassStatus>,
    /// Only where it was asked for, since it takes two readings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage: Option<Usage>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ClassStatus {
    #[serde(skip)]
    pub account: Account,
    pub name: String,
    /// `None` for a removed class.
    pub threshold: Option<u32>,
    #[serde(rename = "delay_bound_seconds", serialize_with = "in_seconds")]
    pub delay_bound: Option<Nanos>,
    #[serde(flatten, serialize_with = "class_counters")]
    pub counters: ClassCounters,
    #[serde(rename = "mean_delay_seconds", serialize_with = "in_seconds")]
    pub mean_delay: Option<Nanos>,
    #[serde(rename = "median_delay_seconds", serialize_with = "in_seconds")]
    pub median_delay: Option<Nanos>,
    #[serde(rename = "p99_delay_seconds", serialize_with = "in_seconds")]
    pub p99_delay: Option<Nanos>,
    #[serde(rename = "max_delay_seconds", serialize_with = "in_seconds")]
    pub max_delay: Option<Nanos>,
}

fn in_seconds<S: Serializer>(time: &Option<Nanos>, serializer: S) -> Result<S::Ok, S::Error> {
    time.map(seconds).serialize(serializer)
}

fn attachment_counters<S: Serializer>(
    counters: &AttachmentCounters,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(AttachmentCounters::shown().map(|it| (it.name, (it.read)(counters))))
}

fn class_counters<S: Serializer>(
    counters: &ClassCounters,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let sums = ClassCounters::shown().map(|it| (it.name, json!((it.read)(counters))));
    let by_reason = DropReason::ALL.map(DropReason::name).into_iter().zip(counters.drops);
    serializer.collect_map(sums.chain([
        ("backlog_packets", json!(counters.backlog())),
        ("dropped_packets", json!(counters.dropped())),
        ("drops", by_reason.collect()),
    ]))
}

fn by_obstacle<S: Serializer>(counts: &[u64], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(Obstacle::ALL.map(Obstacle::name).into_iter().zip(counts))
}

impl ClassStatus {
    fn new(
        account: Account,
        name: &str,
        threshold: Option<u32>,
        delay_bound: Option<Nanos>,
        counters: &ClassCounters,
    ) -> Self {
        let sent = counters.sent();
        Self {
            account,
            name: name.into(),
            threshold,
            delay_bound,
            mean_delay: counters.total_delay.0.checked_div(sent).map(Nanos),
            median_delay: counters.delay_quantile(500),
            p99_delay: counters.delay_quantile(990),
            max_delay: (sent != 0).then_some(counters.max_delay),
            counters: *counters,
        }
    }
}

impl Attachment {
    /// `None` if the interface is gone. Takes no lock.
    pub fn status(&self, netlink: &mut Netlink) -> Result<Option<Status>> {
        let Some(link) = netlink.link(self.device())? else { return Ok(None) };
        let unreadable = || format!("cannot read {} {}", link.name, self.direction());
        let reader = self.map.reader().with_context(unreadable)?;
        let (outline, stored) = reader.newest().with_context(unreadable)?;
        let (record, unknown) = Record::parse_known(&stored).with_context(unreadable)?;
        let totals = self.totals(netlink).with_context(unreadable)?;
        let counters = |account: Account| &totals.accounts[account.index()];
        let state = self.state(netlink)?;
        let autorate =
            AutorateStatus::of(&record.policy, &outline, &reader).with_context(unreadable)?;
        let settings = Settings::of(&record, unknown, &outline, self.direction());
        let rate = autorate.as_ref().map(|it| it.rate).or(record.policy.shaped_rate());

        let name =
            |account: Account| record.accounts.get(account.index()).map_or("", String::as_str);
        let classes = outline.classes.iter().map(|&ClassOutline { account, threshold, bound }| {
            ClassStatus::new(account, name(account), Some(threshold), bound, counters(account))
        });
        let removed = (0..record.accounts.len().min(ACCOUNTS))
            .map(Account::new)
            .filter(|&account| outline.classes.iter().all(|class| class.account != account))
            .filter(|&account| counters(account).arrived + counters(account).overflows != 0)
            .map(|account| ClassStatus::new(account, name(account), None, None, counters(account)));
        Ok(Some(Status {
            direction: self.direction().name(),
            backend: self.backend().name(),
            pod: record.pod.clone(),
            attached: state.schedules(),
            state,
            discipline: outline.discipline.clone(),
            buffers: outline.buffers.clone(),
            flows: outline.flows.clone(),
            hosts: outline.hosts.clone(),
            ecn: outline.ecn,
            l4s: outline.l4s,
            attachment: self.id(),
            usage: None,
            rate_bits_per_second: rate.map(|rate| rate.0),
            autorate,
            m: record.policy.factor(),
            warnings: settings.complaint().into_iter().collect(),
            settings,
            counters: totals.attachment,
            exempt_packets: totals.exempt,
            classes: classes.collect(),
            removed_classes: removed.collect(),
            device: link.name,
        }))
    }
}

impl Status {
    /// A sentence for each kind of packet that was spared its redirect.
    pub fn exemptions(&self) -> impl Iterator<Item = String> {
        let whole =
            self.backend == Backend::QDISC.name() && self.direction == Direction::EGRESS.name();
        let fate = if whole { "were queued unsplit" } else { "went past the queue" };
        let counts = Obstacle::ALL.into_iter().zip(self.exempt_packets);
        counts.filter(|&(_, count)| count != 0).map(move |(obstacle, count)| match obstacle {
            Obstacle::Probe => format!("{count} of autorate's probes went past the queue"),
            _ => format!("{count} packets {fate}, as {}", obstacle.description()),
        })
    }

    /// As [`Self::all`], for the interface that a user has named, if any. That one must be attached.
    pub fn of_interface(name: Option<&str>) -> Result<Vec<Self>> {
        privileges::check()?;
        let mut netlink = Netlink::open()?;
        let link = name.map(|name| find_link(&mut netlink, name)).transpose()?;
        let all = Self::all(&mut netlink, link.as_ref().map(|link| link.index))?;
        if let Some(link) = link.filter(|_| all.is_empty()) {
            bail!("fsb is not attached to {0}; run `fsb attach {0}` first", link.name);
        }
        Ok(all)
    }

    /// Every attachment of this network namespace, by interface and direction. Of several on one
    /// hook, as during a replacement, it gives the newest that works.
    pub fn all(netlink: &mut Netlink, device: Option<u32>) -> Result<Vec<Self>> {
        Self::gather(netlink, device, |attachment, netlink| {
            let Some(mut status) = attachment.status(netlink)? else { return Ok(None) };
            status.warnings.extend(attachment.hindrances(netlink)?);
            Ok(Some(status))
        })
    }

    /// As [`Self::all`], leaving out those that cannot be read, so that one hides no other.
    pub fn readable(netlink: &mut Netlink) -> Result<Vec<Self>> {
        Self::gather(netlink, None, |attachment, netlink| {
            Ok(attachment.status(netlink).ok().flatten())
        })
    }

    fn gather(
        netlink: &mut Netlink,
        device: Option<u32>,
        read: fn(&Attachment, &mut Netlink) -> Result<Option<Self>>,
    ) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for attachment in Attachment::all()?
            .iter()
            .rev()
            .filter(|it| device.is_none_or(|index| it.device() == index))
        {
            all.extend(read(attachment, netlink)?);
        }
        all.sort_by(|a, b| {
            (&a.device, a.direction, !a.attached).cmp(&(&b.device, b.direction, !b.attached))
        });
        all.dedup_by(|a, b| (&a.device, a.direction) == (&b.device, b.direction));
        Ok(all)
    }
}
