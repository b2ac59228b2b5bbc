//! An attachment's settings as the user gave them, kept beside the engine's form of them.

use super::{Attachment, Pod, inheritance};
use crate::config::{Mistake, Policy};
use crate::schedule::{LinkFacts, Schedule};
use anyhow::{Context, Result};
use scheduler_common::Settings;
use scheduler_common::counters::{ACCOUNTS, Account};
use scheduler_common::layout::RECORD_BYTES;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::hash::{BuildHasher, RandomState};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub policy: Policy,
    /// The link that the thresholds were derived for.
    pub link: LinkFacts,
    /// The [`Record::fingerprint`] of the file's policy, if a daemon has applied one. It outlasts
    /// `fsb set`, so a restarted daemon can tell a changed file from a changed attachment.
    pub managed: Option<u64>,
    /// Whom it serves, if a container runtime had it made.
    pub pod: Option<Pod>,
    /// The name of the class that counts in each account, removed classes included.
    #[serde(default)]
    pub(super) accounts: Vec<String>,
}

impl Record {
    pub fn fingerprint(policy: &Policy) -> u64 {
        crate::kernel::programs::stable_hash(compact_json(policy).iter())
    }

    /// Takes from the record before it what no change of settings alters.
    pub(super) fn carry_on_from(&mut self, earlier: Self) {
        self.accounts = earlier.accounts;
        self.pod = self.pod.take().or(earlier.pod);
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        serde_json::from_slice(bytes)
            .context("its settings were stored by a newer release of fsb; use that release, or detach and attach again")
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>, Mistake> {
        let bytes = compact_json(self);
        if bytes.len() > RECORD_BYTES {
            return Err(Mistake::new(format!(
                "the settings take more than {} KiB; shorten the rules' lists",
                RECORD_BYTES / 1024
            )));
        }
        Ok(bytes)
    }
}

/// Leaves out what is not stated, so that a later release's new keys change nothing stored.
fn compact_json(value: &impl Serialize) -> Vec<u8> {
    fn prune(value: &mut Value) {
        match value {
            Value::Object(fields) => {
                fields.retain(|_, field| !field.is_null());
                fields.values_mut().for_each(prune);
            }
            Value::Array(items) => items.iter_mut().for_each(prune),
            _ => {}
        }
    }
    let mut value = serde_json::to_value(value).expect("settings have only text keys");
    prune(&mut value);
    value.to_string().into_bytes()
}

impl Attachment {
    pub fn record(&self) -> Result<Record> {
        self.newest().map(|(_, record)| record)
    }

    /// Hands the datapath new settings, whole or not at all. The caller holds the lock.
    /// Only the first record brings its own accounts, which are those of a predecessor.
    pub(super) fn publish(&self, mut record: Record, schedule: &mut Schedule) -> Result<()> {
        let mut view = self.map.view()?;
        let (newest, stored) = view.newest()?;
        let first = stored.is_empty();
        if !first {
            record.carry_on_from(Record::parse(&stored)?);
        }

        let (counters, in_use) = (view.counters(), view.in_use());
        let names = |settings: &Settings, account| {
            settings.in_use().iter().any(|class| class.account == account)
        };
        let idle = |account| {
            !names(&newest, account) && !names(&in_use, account) && counters[account].backlog() == 0
        };
        let (accounts, reused) = assign_accounts(&mut record.accounts, &schedule.names, idle)?;
        let bytes = record.to_bytes()?;
        schedule.keep_accounts(&accounts);
        schedule.settings.flow_seed =
            if first { RandomState::new().hash_one(self.id()) } else { newest.flow_seed };

        for account in reused {
            view.clear_account(account);
            inheritance::forget(&view, account);
        }
        view.publish(&schedule.settings, &bytes, schedule.rules.as_deref())
    }
}

/// Gives each class the account of its name, or a new one, or else an idle one of a removed class.
/// Returns the classes' accounts, and those among them that were another's.
fn assign_accounts(
    owners: &mut Vec<String>,
    classes: &[String],
    idle: impl Fn(Account) -> bool,
) -> Result<(Vec<Account>, Vec<Account>)> {
    let (mut accounts, mut reused) = (Vec::new(), Vec::new());
    for name in classes {
        let index = if let Some(index) = owners.iter().position(|owner| owner == name) {
            index
        } else if owners.len() < ACCOUNTS {
            owners.push(name.clone());
            owners.len() - 1
        } else {
            let index = (0..ACCOUNTS)
                .find(|&index| !classes.contains(&owners[index]) && idle(Account::new(index)))
                .context(
                    "too many removed classes still have packets queued; wait for them to leave",
                )?;
            owners[index].clone_from(name);
            reused.push(Account::new(index));
            index
        };
        accounts.push(Account::new(index));
    }
    Ok((accounts, reused))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_keep_their_accounts_and_only_idle_ones_are_reused() {
        let mut owners: Vec<_> = (0..ACCOUNTS).map(|index| format!("old{index}")).collect();
        let classes = ["new".into(), "old0".into()];
        let (accounts, reused) =
            assign_accounts(&mut owners, &classes, |account| account.index() != 1).unwrap();
        assert_eq!(accounts, [Account::new(2), Account::new(0)]);
        assert_eq!(reused, [Account::new(2)]);
        assert!(assign_accounts(&mut owners, &["newer".into()], |_| false).is_err());
    }

    /// Running attachments hold such records, so every later release must read this one.
    #[test]
    fn a_record_of_layout_version_1_opens_whole() {
        let stored = include_bytes!("layout1/record.json").trim_ascii_end();
        let record = Record::parse(stored).unwrap();
        assert_eq!(String::from_utf8(record.to_bytes().unwrap()).unwrap().as_bytes(), stored);
        assert_eq!(Some(Record::fingerprint(&record.policy)), record.managed);
    }
}
