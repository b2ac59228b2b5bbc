//! One pass over the file's entries and the kernel's attachments.

use super::autorate::Assignment;
use super::entry::Entry;
use super::metrics::Expected;
use crate::attachment::{Manager, matching};
use crate::config::ConfigFile;
use crate::config::patterns::is_pattern;
use anyhow::Result;
use scheduler_common::layout::Direction;
use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

/// Some faults cause no event, such as a program taken off a tcx hook.
const SWEEP: Duration = Duration::from_secs(60);
/// After a pass that failed as a whole.
const RETRY: Duration = Duration::from_secs(1);

/// An interface's index, and a direction.
type HookId = (u32, Direction);

/// The entries, by the interface's name and the direction.
type Entries = BTreeMap<(String, Direction), Entry>;

pub struct Reconciler {
    file: ConfigFile,
    /// One for each name in the file, and for each interface that a pattern matches now.
    entries: Entries,
    /// The entries of the file before, which are kept from a reload until the next pass.
    replaced: Option<Entries>,
    next_pass: Instant,
    /// Why the last pass failed, so that a lasting fault is logged once.
    failure: Option<String>,
    /// The warnings of the last pass, so that each is logged once.
    warnings: Vec<String>,
    assignments: Vec<Assignment>,
}

impl Reconciler {
    pub fn new(file: ConfigFile) -> Self {
        Self::succeeding(file, None)
    }

    fn succeeding(file: ConfigFile, replaced: Option<Entries>) -> Self {
        let mut reconciler = Self {
            file,
            entries: Entries::new(),
            replaced,
            next_pass: Instant::now(),
            failure: None,
            warnings: Vec::new(),
            assignments: Vec::new(),
        };
        reconciler.list_named();
        reconciler
    }

    /// The next pass applies `file`, also over what `fsb set` has changed.
    pub fn reload(&mut self, file: ConfigFile) {
        let mut replaced = self.replaced.take().unwrap_or_default();
        replaced.append(&mut self.entries);
        *self = Self::succeeding(file, Some(replaced));
    }

    fn list(&mut self, name: &str, listed_as: &str) {
        for direction in [Direction::EGRESS, Direction::INGRESS] {
            let key = (name.to_owned(), direction);
            if let Some(policy) = self.file.policies.get(&(listed_as.into(), direction))
                && !self.entries.contains_key(&key)
            {
                let mut entry = Entry::new(name.into(), direction, policy.clone());
                if let Some(replaced) = &mut self.replaced {
                    entry.succeed(replaced.remove(&key));
                }
                self.entries.insert(key, entry);
            }
        }
    }

    fn list_named(&mut self) {
        let names = self.file.names().filter(|name| !is_pattern(name));
        for name in Vec::from_iter(names.map(String::from)) {
            self.list(&name, &name);
        }
    }

    /// An interface that goes takes its entry along, since the next of that name may be another
    /// customer's, and must not get what `fsb set` gave this one.
    fn list_matches(&mut self, manager: &mut Manager) -> Result<()> {
        let matches = matching::by_pattern(&self.file, &mut manager.netlink)?.into_iter();
        let matches: BTreeMap<_, _> =
            matches.map(|(pattern, link)| (link.name, (link.index, pattern.to_owned()))).collect();
        self.entries.retain(|key @ (name, _), entry| match matches.get(name) {
            Some(&(index, _)) => entry.link_index().is_none_or(|known| known == index),
            None => !is_pattern(name) && self.file.policies.contains_key(key),
        });
        for (name, (_, pattern)) in &matches {
            self.list(name, pattern);
        }
        self.replaced = None;
        Ok(())
    }

    /// Holds the namespace's lock while it runs, and no longer.
    pub fn pass(&mut self) {
        let failure = self.reconcile().err().map(|error| format!("{error:#}"));
        let own = Instant::now() + if failure.is_some() { RETRY } else { SWEEP };
        let retries = self.entries.values().filter_map(Entry::retry_at);
        self.next_pass = if failure.is_some() { own } else { retries.fold(own, Instant::min) };
        if let Some(text) = failure.as_ref().filter(|_| failure != self.failure) {
            log::error!("{text}; trying again every second");
        }
        self.failure = failure;
    }

    fn reconcile(&mut self) -> Result<()> {
        let mut manager = Manager::open()?;
        self.list_matches(&mut manager)?;
        let mut wanted = HashSet::new();
        for entry in self.entries.values_mut() {
            let link = manager.netlink.link_named(entry.name())?;
            match link {
                Some(link) if !wanted.insert((link.index, entry.direction())) => {
                    entry.refuse_second_name(&link);
                }
                link => entry.reconcile(&mut manager, link.as_ref()),
            }
        }
        detach_unwanted(&mut manager, &wanted);
        self.assignments = self.find_assignments(&manager);
        let news = manager.warnings.iter().filter(|warning| !self.warnings.contains(warning));
        news.for_each(|warning| log::warn!("{warning}"));
        self.warnings = std::mem::take(&mut manager.warnings);
        Ok(())
    }

    fn find_assignments(&self, manager: &Manager) -> Vec<Assignment> {
        let links = self.entries.values().filter_map(Entry::link_to_follow);
        let names: BTreeMap<_, _> = links.map(|link| (link.index, link.name.clone())).collect();
        let assignment = |(device, name)| {
            let there = manager.attachments().iter().filter(|it| it.device() == device);
            let attachments = there.filter(|it| it.is_this_build()).map(|it| it.id()).collect();
            Assignment { device, name, attachments }
        };
        names.into_iter().map(assignment).collect()
    }

    /// The interfaces that have `autorate`, as of the last pass.
    pub fn assignments(&self) -> Vec<Assignment> {
        self.assignments.clone()
    }

    /// When to look again if nothing happens.
    pub fn next_pass(&self) -> Instant {
        self.next_pass
    }

    pub fn sees_a_new_hang(&self) -> bool {
        self.failure.is_none() && self.entries.values().any(Entry::hangs_unnoticed)
    }

    pub fn log_changes(&mut self) {
        self.entries.values_mut().for_each(Entry::log_change_by_hand);
    }

    pub fn expected(&self) -> Vec<Expected> {
        self.entries.values().map(Entry::expected).collect()
    }

    pub fn summary(&self) -> String {
        let in_order = self.entries.values().filter(|entry| entry.is_in_order()).count();
        format!("{in_order} of the file's {} attachments are in place", self.entries.len())
    }
}

/// Spares what was attached by hand, and what cannot be read well enough to tell.
fn detach_unwanted(manager: &mut Manager, wanted: &HashSet<HookId>) {
    let unwanted: Vec<HookId> = manager
        .attachments()
        .iter()
        .filter(|it| !wanted.contains(&(it.device(), it.direction())))
        .filter(|it| it.record().is_ok_and(|record| record.managed.is_some()))
        .map(|it| (it.device(), it.direction()))
        .collect();
    for (device, direction) in unwanted {
        let link = manager.netlink.link(device).ok().flatten();
        let name = link.map_or_else(|| format!("interface {device}"), |link| link.name);
        match manager.detach(device, &[direction]) {
            Ok(_) => log::info!("{name} {direction}: detached, as the file does not list it"),
            Err(error) => log::error!("{name} {direction}: cannot detach: {error:#}"),
        }
    }
}
