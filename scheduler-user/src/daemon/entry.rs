//! One direction of one interface of the file, and what it takes to keep it scheduled.

use super::backoff::Backoff;
use super::changes;
use super::metrics::Expected;
use super::qdisc_log::QdiscLog;
use crate::attachment::{
    Applied, Attachment, Manager, Record, Redirect, Request, RootQdisc, link_facts,
};
use crate::config::Policy;
use crate::human;
use crate::kernel::netlink::Link;
use crate::schedule::LinkFacts;
use anyhow::Result;
use log::Level;
use scheduler_common::layout::{Backend, Direction};
use std::time::Instant;

pub struct Entry {
    /// The name in the file, which may be one of the link's alternative names.
    name: String,
    direction: Direction,
    /// The fingerprint of the file's policy.
    fingerprint: u64,
    /// The file's, or what `fsb set` has made of it since.
    policy: Policy,
    /// Whether the file's policy must replace what `fsb set` has changed, as it must after a
    /// reload.
    overrule: bool,
    /// The settings in force as the log has them, and as the file had them when it was last applied.
    logged: Option<(Policy, Policy)>,
    stated: Policy,
    held: Option<Held>,
    link: Option<Link>,
    backoff: Backoff,
    condition: Condition,
    /// The trouble that was last logged, so that one that lasts is logged once.
    complaint: Option<String>,
    repairs: u64,
}

/// `fsb set` causes no event, so what it changed is read from here once the link or the qdisc
/// has gone and nothing else keeps the map.
struct Held {
    attachment: Attachment,
    /// Its count of changes when its settings were last read for the log.
    changes: Option<u64>,
    _log: Option<QdiscLog>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    NoLink,
    InOrder,
    /// Something is amiss, and the next attempt is due then.
    Waiting(Instant),
}

/// Why to attach.
enum Need {
    /// It is what the daemon is there for: a new link, a new file or a new binary.
    Routine(&'static str),
    /// Someone or something broke the attachment.
    Repair(&'static str),
}

impl Entry {
    pub fn new(name: String, direction: Direction, policy: Policy) -> Self {
        Self {
            name,
            direction,
            fingerprint: Record::fingerprint(&policy),
            stated: policy.clone(),
            policy,
            logged: None,
            overrule: false,
            held: None,
            link: None,
            backoff: Backoff::default(),
            condition: Condition::NoLink,
            complaint: None,
            repairs: 0,
        }
    }

    /// Makes this the entry of a reloaded file, in place of the one before if there was one.
    pub fn succeed(&mut self, earlier: Option<Self>) {
        self.overrule = true;
        if let Some(earlier) = earlier {
            (self.held, self.link, self.repairs) = (earlier.held, earlier.link, earlier.repairs);
            self.logged = earlier.logged;
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn direction(&self) -> Direction {
        self.direction
    }

    pub fn link_index(&self) -> Option<u32> {
        self.link.as_ref().map(|link| link.index)
    }

    pub fn is_in_order(&self) -> bool {
        self.condition == Condition::InOrder
    }

    pub fn retry_at(&self) -> Option<Instant> {
        if let Condition::Waiting(until) = self.condition { Some(until) } else { None }
    }

    fn attachment(&self) -> Option<&Attachment> {
        self.held.as_ref().map(|held| &held.attachment)
    }

    /// The entry's link, if that is there and its settings have `autorate`.
    pub fn link_to_follow(&self) -> Option<&Link> {
        self.link.as_ref().filter(|_| self.policy.autorate.is_some())
    }

    fn has_relay(&self) -> bool {
        self.attachment().is_some_and(|it| it.backend() == Backend::RELAY)
    }

    pub fn hangs_unnoticed(&self) -> bool {
        self.is_in_order() && self.attachment().is_some_and(Attachment::relay_hangs)
    }

    pub fn expected(&self) -> Expected {
        let device = self.link.as_ref().map_or(&self.name, |link| &link.name).clone();
        Expected { device, direction: self.direction.name(), repairs: self.repairs }
    }

    fn title(&self) -> String {
        format!("{} {}", self.name, self.direction)
    }

    fn complain(&mut self, level: Level, text: String) {
        if self.complaint.as_ref() != Some(&text) {
            log::log!(level, "{}: {text}", self.title());
            self.complaint = Some(text);
        }
    }

    pub fn refuse_second_name(&mut self, link: &Link) {
        (self.held, self.link, self.condition) = (None, None, Condition::NoLink);
        let text = format!("the file lists {} under two of its names; keep one", link.name);
        self.complain(Level::Error, text);
    }

    /// Brings the kernel in line, as far as the back-off allows. A failure goes no further than
    /// this entry.
    pub fn reconcile(&mut self, manager: &mut Manager, link: Option<&Link>) {
        self.log_change_by_hand();
        let Some(link) = link else {
            self.take_over_settings(None);
            (self.held, self.link, self.condition) = (None, None, Condition::NoLink);
            return self.complain(Level::Info, "no such interface; waiting for it".into());
        };
        // What went wrong on the link as it was says little about the link as it is.
        let outline = |link: &Link| (link.index, link.carrier, link.mtu);
        if self.link.as_ref().map(outline) != Some(outline(link)) {
            self.backoff = Backoff::default();
        }
        if let Err(error) = self.try_mend(manager, link) {
            let now = Instant::now();
            if self.backoff.blocked_until(now).is_none() {
                self.backoff.count_attempt(now);
            }
            self.condition = Condition::Waiting(self.backoff.blocked_until(now).unwrap_or(now));
            self.complain(Level::Error, format!("{error:#}"));
        }
        self.link = Some(link.clone());
    }

    fn try_mend(&mut self, manager: &mut Manager, link: &Link) -> Result<()> {
        let was_attached = self.attachment().is_some_and(|it| it.device() == link.index);
        let found = manager.find(link.index, self.direction);
        let record = found.and_then(|it| it.record().ok());
        self.take_over_settings(record.as_ref());
        self.hold(found)?;
        self.log_change_by_hand();
        let Some(need) = self.need(manager, link, record, was_attached)? else {
            (self.condition, self.complaint, self.overrule) = (Condition::InOrder, None, false);
            return self.mention_qdisc_behind_relay(manager, link);
        };
        let was_waiting = self.retry_at().is_some();
        if let (Need::Repair(problem), false) = (&need, was_waiting) {
            log::warn!("{}: {problem}", self.title());
        }
        let now = Instant::now();
        if let Some(until) = self.backoff.blocked_until(now) {
            if !was_waiting {
                let wait = (until - now).as_secs_f64().ceil();
                log::warn!("{}: this keeps happening; attaching again in {wait} s", self.title());
            }
            self.condition = Condition::Waiting(until);
            return Ok(());
        }

        let applied = manager.attach(&Request {
            link,
            direction: self.direction,
            policy: &self.policy,
            // Listing the interface in the file is the operator's word that it is ours.
            replace: true,
            managed: Some(self.fingerprint),
            pod: None,
        })?;
        let cause = match need {
            Need::Routine(cause) => cause,
            Need::Repair(_) => {
                self.repairs += 1;
                self.backoff.count_attempt(Instant::now());
                "attached again"
            }
        };
        self.report(cause, &applied);
        self.log_own_change();
        self.hold(manager.find(link.index, self.direction))?;
        (self.condition, self.complaint, self.overrule) = (Condition::InOrder, None, false);
        Ok(())
    }

    /// Logs what another command has changed, if anything. It reads only shared memory.
    pub fn log_change_by_hand(&mut self) {
        let Some(held) = &mut self.held else { return };
        let count = Some(held.attachment.changes());
        if std::mem::replace(&mut held.changes, count) == count {
            return;
        }
        let Ok(Record { policy, managed, .. }) = held.attachment.record() else { return };
        let is_files = managed == Some(self.fingerprint);
        let (old, stated) = self.logged.take().unwrap_or_else(|| {
            (policy.clone(), if is_files { self.stated.clone() } else { policy.clone() })
        });
        if old != policy {
            let changes = changes::in_words(&changes::between(&old, &policy));
            log::info!("{}: a command changed {changes}", self.title());
        }
        self.logged = Some((policy, stated));
    }

    fn log_own_change(&mut self) {
        let new = (self.policy.clone(), self.stated.clone());
        let Some((old, stated)) = self.logged.replace(new) else { return };
        let by_hand = changes::between(&stated, &old);
        let (discarded, changed): (Vec<_>, Vec<_>) = changes::between(&old, &self.policy)
            .into_iter()
            .partition(|change| by_hand.iter().any(|it| it.key == change.key));
        if !changed.is_empty() {
            log::info!("{}: the file changed {}", self.title(), changes::in_words(&changed));
        }
        if !discarded.is_empty() {
            log::warn!(
                "{}: the file discards what a command had set: {}",
                self.title(),
                changes::in_words(&discarded)
            );
        }
    }

    /// Takes over what `fsb set` changed: from `found`, or else from the attachment that has gone.
    fn take_over_settings(&mut self, found: Option<&Record>) {
        let ours = |record: &Record| record.managed == Some(self.fingerprint);
        let record = found.cloned().filter(ours);
        let record = record.or_else(|| self.attachment()?.record().ok().filter(ours));
        if let Some(record) = record.filter(|_| !self.overrule) {
            self.policy = record.policy;
        }
    }

    /// Lets go of an attachment that is not `found`.
    fn hold(&mut self, found: Option<&Attachment>) -> Result<()> {
        if self.attachment().map(Attachment::id) == found.map(Attachment::id) {
            return Ok(());
        }
        self.held = None;
        let Some(found) = found else { return Ok(()) };
        // The programs of a qdisc that was replaced are gone, and their log with them.
        let log = found.log_program().and_then(|id| QdiscLog::follow(id, self.title()).ok());
        self.held = Some(Held { attachment: found.reopen()?, changes: None, _log: log });
        Ok(())
    }

    fn need(
        &self,
        manager: &mut Manager,
        link: &Link,
        record: Option<Record>,
        was_attached: bool,
    ) -> Result<Option<Need>> {
        let Some(it) = self.attachment() else {
            return Ok(Some(if was_attached {
                Need::Repair("it was detached, though the file lists it")
            } else {
                Need::Routine("attached")
            }));
        };
        let Some(record) = record.filter(|_| it.is_this_build()) else {
            return Ok(Some(Need::Routine("replaced the programs of another release")));
        };
        if let Some(problem) = it.state(&mut manager.netlink)?.problem() {
            return Ok(Some(Need::Repair(problem)));
        }
        if self.direction == Direction::INGRESS
            && !Redirect::all_of(&mut manager.netlink, link.index)?.is_empty()
        {
            return Ok(Some(Need::Repair("another shaper redirects its traffic too")));
        }
        if record.managed != Some(self.fingerprint) || record.policy != self.policy {
            return Ok(Some(Need::Routine("applied the file's settings")));
        }
        // A link forgets its speed with its carrier, and mostly comes back with the same.
        let facts = link_facts(link, &self.policy, it.backend());
        let facts = LinkFacts { speed: facts.speed.or(record.link.speed), ..facts };
        Ok((facts != record.link).then_some(Need::Routine("followed a change of the link")))
    }

    /// A root qdisc that someone else set up, in words.
    fn foreign_qdisc(&self, manager: &mut Manager, link: &Link) -> Result<Option<String>> {
        if self.direction == Direction::INGRESS {
            return Ok(None);
        }
        Ok(RootQdisc::of(&mut manager.netlink, link)?.foreign())
    }

    /// The relay works whatever the root qdisc is, so a new one is worth a word but no fight.
    fn mention_qdisc_behind_relay(&self, manager: &mut Manager, link: &Link) -> Result<()> {
        if self.has_relay()
            && self.link.as_ref().is_some_and(|earlier| earlier.qdisc != link.qdisc)
            && let Some(what) = self.foreign_qdisc(manager, link)?
        {
            log::warn!(
                "{}: someone added {what}; the relay still schedules, \
                 but its bounds leave out the time that packets wait there",
                self.title()
            );
        }
        Ok(())
    }

    fn report(&self, cause: &str, Applied { schedule, backend, reason, removed }: &Applied) {
        let pace = schedule.rate.map_or("the device's own speed".into(), human::rate);
        let why = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
        let (title, backend) = (self.title(), backend.name());
        log::info!("{title}: {cause}; scheduling at {pace} with the {backend} back end{why}");
        removed.iter().for_each(|what| log::warn!("{title}: destroyed {what}"));
        schedule.warnings.iter().for_each(|warning| log::warn!("{title}: {warning}"));
    }
}
