//! What the flows and hosts in the tables have sent, for people to read.

use super::table::Key;
use super::{FairQueues, RESERVED_FLOWS, RESERVED_HOSTS, crowd, spill};
use crate::classify::{Address, Endpoints};
use crate::counters::{ACCOUNTS, Account};

/// Tells one user of an entry from the next, so that two readings can be compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tenancy(u16, Key);

/// One entry of a table.
#[derive(Clone, Copy, Debug)]
pub struct Entry<Who> {
    pub tenancy: Tenancy,
    pub account: Account,
    pub who: Who,
    /// The bytes that the link was charged for it since it got the entry.
    pub sent_bytes: u64,
    /// Leaves out light packets, which never wait long.
    pub queued: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct FlowFacts {
    pub endpoints: Endpoints,
    /// `None` if it shares with other hosts' flows.
    pub host: Option<Address>,
    pub light: bool,
}

impl<const FLOWS: usize, const HOSTS: usize> FairQueues<FLOWS, HOSTS> {
    /// A host has up to two entries in each class. Those without an address stand for many hosts.
    pub fn hosts(&self) -> impl Iterator<Item = Entry<Option<Address>>> {
        let accounts = (0..ACCOUNTS).map(Account::new);
        let shared = accounts.flat_map(|it| [(spill(it), it), (crowd(it), it)]);
        let own = (RESERVED_HOSTS as u16..HOSTS as u16)
            .filter_map(|id| Some((id, self.hosts.key(id).account()?)));
        shared.chain(own).map(|(id, account)| Entry {
            tenancy: Tenancy(id, self.hosts.key(id)),
            account,
            who: self.address_of(id),
            sent_bytes: self.hosts.get(id).sent_bytes,
            queued: self.hosts.get(id).queued,
        })
    }

    pub fn flows(&self) -> impl Iterator<Item = Entry<FlowFacts>> {
        (RESERVED_FLOWS as u16..FLOWS as u16).filter_map(|id| {
            let (key, flow) = (self.flows.key(id), self.flows.get(id));
            let (endpoints, light) = (flow.own.endpoints, flow.own.light);
            Some(Entry {
                tenancy: Tenancy(id, key),
                account: key.account()?,
                who: FlowFacts { endpoints, host: self.address_of(flow.own.host), light },
                sent_bytes: flow.sent_bytes,
                queued: flow.queued,
            })
        })
    }

    fn address_of(&self, host: u16) -> Option<Address> {
        Some(self.hosts.get(host).own.address).filter(|address| address.ip().is_some())
    }
}
