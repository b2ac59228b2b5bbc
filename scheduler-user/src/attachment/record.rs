//! An attachment's settings as the user gave them, kept beside the engine's form of them.

use super::{Attachment, Pod};
use crate::config::{Mistake, Policy, stored};
use crate::schedule::{LinkFacts, Schedule};
use anyhow::{Context, Result};
use scheduler_common::Settings;
use scheduler_common::counters::{ACCOUNTS, Account};
use scheduler_common::layout::RECORD_BYTES;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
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
        crate::kernel::programs::stable_hash(stored::to_json(policy).to_string().as_bytes().iter())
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

    /// For readers, which can do without the settings that only a later release knows. Returns those too.
    pub(super) fn parse_known(bytes: &[u8]) -> Result<(Self, Map<String, Value>)> {
        let error = match Self::parse(bytes) {
            Ok(record) => return Ok((record, Map::new())),
            Err(error) => error,
        };
        let mut record: Map<_, _> = serde_json::from_slice(bytes).unwrap_or_default();
        let Some(Value::Object(policy)) = record.remove("policy") else { return Err(error) };
        let (known, unknown): (Map<_, _>, _) = policy
            .into_iter()
            .partition(|(key, value)| Policy::deserialize(json!({ key: value })).is_ok());
        record.insert("policy".into(), known.into());
        if record.get("link").is_none_or(|link| LinkFacts::deserialize(link).is_err()) {
            record.insert("link".into(), json!(LinkFacts::default()));
        }
        Ok((Self::deserialize(Value::from(record)).map_err(|_| error)?, unknown))
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>, Mistake> {
        let bytes = stored::to_json(self).to_string().into_bytes();
        if bytes.len() > RECORD_BYTES {
            return Err(Mistake::new(format!(
                "the settings take more than {} KiB; shorten the rules' lists",
                RECORD_BYTES / 1024
            )));
        }
        Ok(bytes)
    }
}

impl Attachment {
    /// It fails unless this release understands all of it, as whoever changes it must.
    pub fn record(&self) -> Result<Record> {
        Record::parse(&self.map.reader()?.newest()?.1)
    }

    /// It differs after each change of its settings.
    pub fn changes(&self) -> u64 {
        self.header().exchange().changes()
    }

    /// Without the settings that only a later release knows.
    pub(super) fn known_record(&self) -> Result<Record> {
        Ok(Record::parse_known(&self.map.reader()?.newest()?.1)?.0)
    }

    /// Hands the datapath new settings, whole or not at all. The caller holds the lock.
    /// Only the first record brings its own accounts, which are those of a predecessor.
    pub(super) fn publish(&self, mut record: Record, schedule: &mut Schedule) -> Result<()> {
        let (mut editor, (_, stored)) = (self.map.editor()?, self.map.reader()?.newest()?);
        let first = stored.is_empty();
        if !first {
            record.carry_on_from(Record::parse_known(&stored)?.0);
        }

        let (newest, in_use) = (editor.engine.newest(), editor.engine.in_use());
        let names = |settings: &Settings, account| {
            settings.in_use().iter().any(|class| class.account == account)
        };
        let idle = |account| {
            !names(&newest, account)
                && !names(&in_use, account)
                && editor.engine.account(account).backlog() == 0
        };
        let (accounts, reused) = assign_accounts(&mut record.accounts, &schedule.names, idle)?;
        let bytes = record.to_bytes()?;
        schedule.keep_accounts(&accounts);
        schedule.settings.flow_seed =
            if first { RandomState::new().hash_one(self.id()) } else { newest.flow_seed };

        for account in reused {
            editor.engine.clear_account(account);
            self.forget(account)?;
        }
        editor.publish(&schedule.settings, &bytes, schedule.rules.as_deref())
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

    /// Running attachments hold such records, so every later release must read them. The releases'
    /// daemons wrote these, and between them they have every key, unit and code point.
    #[test]
    fn the_releases_records_open_whole_and_keep_their_fingerprints() {
        for stored in include_str!("released-records.jsonl").lines() {
            let record = Record::parse(stored.as_bytes()).unwrap();
            let [written, stored] = [&record.to_bytes().unwrap(), stored.as_bytes()]
                .map(|bytes| serde_json::from_slice::<Value>(bytes).unwrap());
            assert_eq!(written, stored);
            assert_eq!(written["policy"].to_string(), stored["policy"].to_string());
            assert_eq!(Some(Record::fingerprint(&record.policy)), record.managed);
        }
    }

    #[test]
    fn only_a_writer_refuses_the_settings_of_a_later_release() {
        let unknown = json!({ "discipline": "edf", "tenants": [{ "name": "a" }] });
        let mut later = json!({
            "policy": unknown,
            "link": { "mtu": 1500, "ethernet": true, "super_packet": 0, "backpressure": "soft" },
            "accounts": ["voice"],
            "news": 1,
        });
        later["policy"]["m"] = "3".into();
        let bytes = later.to_string().into_bytes();
        assert!(format!("{:#}", Record::parse(&bytes).unwrap_err()).contains("newer release"));
        let (record, rest) = Record::parse_known(&bytes).unwrap();
        assert_eq!((record.policy.factor(), record.accounts), (3, vec!["voice".to_owned()]));
        assert_eq!(Value::from(rest), unknown);
        assert!(Record::parse_known(b"[]").is_err());
    }
}
