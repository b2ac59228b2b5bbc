//! Moves an attachment's rate many times a second, at little cost.

use super::schedule_at;
use crate::attachment::map::Editor;
use crate::attachment::{Attachment, Record};
use crate::autorate::{Bits, Finding, Limits, Traffic};
use crate::config::Autorate;
use crate::kernel::lock::Lock;
use anyhow::Result;
use scheduler_common::classify::rules::RuleTables;
use scheduler_common::layout::{Direction, Word};
use scheduler_common::wire::ETHERNET_HEADER;
use scheduler_common::{Bytes, Pace, Rate, Settings};
use std::collections::hash_map::{Entry, HashMap};
use std::net::IpAddr;

/// Rates are this factor apart, so that there are few, and each is worked out only once.
const STEP: f64 = 1.01;

pub struct Steering {
    attachment: Attachment,
    editor: Editor,
    /// The count of changes that `plan` is for. Any other means that someone has published since.
    changes: Option<u64>,
    /// `None` unless the settings are a daemon's and have `autorate`.
    plan: Option<Plan>,
    tally: Option<Tally>,
    traffic: Traffic,
}

struct Plan {
    record: Record,
    stored: Vec<u8>,
    limits: Limits,
    /// The settings that were published last.
    settings: Settings,
    rules: Option<Box<RuleTables>>,
    by_rate: HashMap<u64, Settings>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    arrived_packets: u64,
    sent_packets: u64,
    sent_bytes: u64,
}

impl Steering {
    pub fn open(attachment: u32) -> Result<Self> {
        let attachment = Attachment::open(attachment)?;
        let editor = attachment.map.editor()?;
        let traffic = Traffic::default();
        Ok(Self { attachment, editor, changes: None, plan: None, tally: None, traffic })
    }

    pub fn id(&self) -> u32 {
        self.attachment.id()
    }

    pub fn direction(&self) -> Direction {
        self.attachment.direction()
    }

    fn probe_identifier(&self) -> &Word {
        &self.attachment.header().passage.probe_identifier
    }

    /// Lets probes with this identifier pass the queue, and marks the attachment as their sender's.
    pub fn claim(&self, identifier: u16) {
        self.probe_identifier().set(identifier.into());
    }

    pub fn limits(&self) -> Option<Limits> {
        self.plan.as_ref().map(|plan| plan.limits)
    }

    pub fn reflectors(&self) -> Vec<IpAddr> {
        let autorate = self.plan.as_ref().and_then(|plan| plan.record.policy.autorate.as_ref());
        autorate.map(Autorate::addresses).unwrap_or_default()
    }

    /// Takes up what `fsb set` or a reload has published, and says whether there was anything.
    pub fn refresh(&mut self) -> Result<bool> {
        let changes = Some(self.attachment.header().exchange().changes());
        if std::mem::replace(&mut self.changes, changes) == changes {
            return Ok(false);
        }
        (self.plan, self.tally) = (None, None);
        let (settings, (_, stored)) =
            (self.editor.engine.newest(), self.attachment.map.reader()?.newest()?);
        let record = Record::parse(&stored)?;
        match record.policy.autorate.as_ref().filter(|_| record.managed.is_some()) {
            Some(autorate) => {
                let [min, start, max] = autorate.rates(record.policy.shaped_rate())?;
                let limits = Limits { min, start, max, packet: settings.max_charge };
                let by_rate = HashMap::new();
                self.plan = Some(Plan { record, stored, limits, settings, rules: None, by_rate });
            }
            None => self.editor.report(None)?,
        }
        Ok(true)
    }

    /// The engine counts no bytes as they arrive, and none of the link's overhead. Both follow from
    /// the mean size of the packets sent.
    pub fn traffic(&mut self) -> Traffic {
        let Some(Plan { settings, record, .. }) = &self.plan else { return self.traffic };
        let mut now = Tally::default();
        for class in settings.in_use() {
            let counters = self.editor.engine.account(class.account);
            now.arrived_packets += counters.arrived;
            now.sent_packets += counters.sent();
            now.sent_bytes += counters.sent_bytes;
        }
        let before = *self.tally.get_or_insert(now);
        let sent = now.sent_packets.saturating_sub(before.sent_packets);
        if sent == 0 {
            return self.traffic;
        }
        let size = now.sent_bytes.saturating_sub(before.sent_bytes) as f64 / sent as f64;
        let header = Bytes(if record.link.ethernet { ETHERNET_HEADER } else { 0 });
        let whole = Bytes(size as u32);
        let charge = f64::from(settings.overhead.charge(whole, header, 1).0) + size.fract();
        let bits = |packets: u64| 8.0 * charge * packets as Bits;
        self.traffic.sent += bits(sent);
        self.traffic.arrived += bits(now.arrived_packets.saturating_sub(before.arrived_packets));
        self.tally = Some(now);
        self.traffic
    }

    /// Shapes to the step nearest to `rate`. It never waits: while a command holds the lock, the
    /// rate stays as it is.
    pub fn set_rate(&mut self, rate: Rate) -> Result<()> {
        let Some(plan) = &self.plan else { return Ok(()) };
        let rate = nearest_step(rate, &plan.limits);
        if plan.settings.pace != Pace::of(rate)
            && let Some(lock) = Lock::take_if_free(self.attachment.header().identity.namespace)?
        {
            self.publish(rate, &lock)?;
        }
        Ok(())
    }

    fn publish(&mut self, rate: Rate, _: &Lock) -> Result<()> {
        let (direction, header) = (self.direction(), self.attachment.header());
        let current = self.changes == Some(header.exchange().changes());
        let Some(plan) = self.plan.as_mut().filter(|_| current) else { return Ok(()) };
        plan.settings = match plan.by_rate.entry(rate.0) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(unknown) => {
                let Record { policy, link, .. } = &plan.record;
                let mut schedule = schedule_at(rate, policy, link, direction)?;
                let accounts: Vec<_> = plan.settings.in_use().iter().map(|it| it.account).collect();
                schedule.keep_accounts(&accounts);
                schedule.settings.flow_seed = plan.settings.flow_seed;
                plan.rules = schedule.rules;
                *unknown.insert(schedule.settings)
            }
        };
        self.editor.publish(&plan.settings, &plan.stored, plan.rules.as_deref())?;
        self.changes = Some(header.exchange().changes());
        Ok(())
    }

    pub fn report(&self, finding: &Finding) -> Result<()> {
        self.editor.report(Some(finding))
    }

    /// Puts the stated rate back, unless another sender has claimed it since. Waits for the lock.
    pub fn release(mut self, identifier: u16) -> Result<()> {
        let lock = Lock::take(self.attachment.header().identity.namespace)?;
        if self.probe_identifier().get() != u64::from(identifier) {
            return Ok(());
        }
        self.refresh()?;
        if let Some(Plan { limits, settings, .. }) = &self.plan
            && settings.pace != Pace::of(limits.start)
        {
            self.publish(limits.start, &lock)?;
        }
        self.editor.report(None)?;
        self.probe_identifier().set(0);
        Ok(())
    }
}

fn nearest_step(rate: Rate, &Limits { min, start, max, .. }: &Limits) -> Rate {
    if rate <= min || rate >= max {
        return rate.clamp(min, max);
    }
    let steps = (rate.0 as f64 / start.0 as f64).log(STEP).round();
    Rate((start.0 as f64 * STEP.powf(steps)).round() as u64).clamp(min, max)
}
