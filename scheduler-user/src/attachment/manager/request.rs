//! What a manager is asked to do, and what came of it.

use crate::attachment::suitability::{Peak, link_facts, schedule_for};
use crate::attachment::takeover::Removal;
use crate::attachment::{Pod, Record, autorate};
use crate::config::{Mistake, Policy};
use crate::kernel::netlink::Link;
use crate::schedule::Schedule;
use scheduler_common::layout::{Backend, Direction};

/// What to schedule one direction of an interface with.
pub struct Request<'a> {
    pub link: &'a Link,
    pub direction: Direction,
    pub policy: &'a Policy,
    /// Whether another shaper may be destroyed: its root qdisc, or its redirect and ifb device.
    pub replace: bool,
    /// See [`Record::managed`].
    pub managed: Option<u64>,
    /// `None` keeps the pod of an attachment that is there.
    pub pod: Option<&'a Pod>,
}

pub struct Applied {
    pub schedule: Schedule,
    pub backend: Backend,
    /// Why it is that back end; `None` if a running attachment was changed in place.
    pub reason: Option<String>,
    /// What was destroyed of another shaper, each like "the device ifb4wan0".
    pub removed: Vec<String>,
}

impl Applied {
    pub(super) fn new(schedule: Schedule, backend: Backend, reason: Option<String>) -> Self {
        Self { schedule, backend, reason, removed: Vec::new() }
    }

    pub(super) fn after_removing(mut self, root: Option<String>, incoming: Removal) -> Self {
        self.removed.extend(root.map(|what| format!("{what} that someone configured")));
        self.removed.extend(incoming.removed);
        self.schedule.warnings.extend(incoming.warnings);
        self
    }
}

/// A request worked out for one back end.
pub(super) struct Prepared {
    pub record: Record,
    pub schedule: Schedule,
    pub peak: Peak,
}

impl Prepared {
    pub fn new(request: &Request, backend: Backend) -> Result<Self, Mistake> {
        let link = link_facts(request.link, request.policy, backend);
        let (mut schedule, peak) = schedule_for(request.policy, &link, request.direction, backend)?;
        schedule.warnings.extend(autorate::needs_daemon(request));
        let record = Record {
            policy: request.policy.clone(),
            link,
            managed: request.managed,
            pod: request.pod.cloned(),
            accounts: Vec::new(),
        };
        Ok(Self { record, schedule, peak })
    }
}
