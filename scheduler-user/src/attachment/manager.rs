//! Attaches, changes and detaches, one process at a time.

use super::suitability::{check_link, link_facts, schedule_for};
use super::{Attachment, Record, State, helpers};
use crate::config::{BackendChoice, Mistake, Policy};
use crate::kernel::hook::Hook;
use crate::kernel::lock::Lock;
use crate::kernel::netlink::{Link, LinkType, Netlink};
use crate::kernel::shared_map::SharedMap;
use crate::kernel::{KernelTypes, device, privileges, programs};
use crate::schedule::Schedule;
use anyhow::{Context, Result, bail, ensure};
use scheduler_common::layout::{Backend, Direction, Identity, MAGIC, VERSION};
use std::collections::HashSet;

/// What to schedule one direction of an interface with.
pub struct Request<'a> {
    pub link: &'a Link,
    pub direction: Direction,
    pub policy: &'a Policy,
    /// Whether a qdisc that someone else configured may be destroyed.
    pub replace: bool,
    /// See [`Record::managed`].
    pub managed: Option<u64>,
}

pub struct Applied {
    pub schedule: Schedule,
    pub backend: Backend,
    /// Why it is that back end; `None` if a running attachment was changed in place.
    pub reason: Option<String>,
}

/// Holds this network namespace's lock until dropped. Where settings cannot work, its errors are
/// [`Mistake`]s, and nothing has changed.
pub struct Manager {
    pub netlink: Netlink,
    attachments: Vec<Attachment>,
    namespace: u64,
    _lock: Lock,
}

impl Manager {
    /// Also clears away what deleted links and killed commands have left.
    pub fn open() -> Result<Self> {
        privileges::check()?;
        let namespace = device::namespace_cookie()?;
        let lock = Lock::take(namespace)?;
        let mut manager = Self {
            netlink: Netlink::open()?,
            attachments: Attachment::all()?,
            namespace,
            _lock: lock,
        };
        manager.reclaim()?;
        Ok(manager)
    }

    fn reclaim(&mut self) -> Result<()> {
        let links = self.netlink.links()?;
        let devices: HashSet<_> = links.iter().map(|link| link.index).collect();
        self.remove_where(|it| !devices.contains(&it.device()))?;

        // A killed attach may have left a `clsact`, which the next one would take for another's.
        self.remove_where(|it| it.header().adding_clsact.get() != 0)?;

        let mut hooks = HashSet::new();
        let keys = self.attachments.iter().map(|it| (it.device(), it.direction()));
        for (device, direction) in keys.filter(|&key| !hooks.insert(key)).collect::<Vec<_>>() {
            let mut best = None;
            for it in self.attachments.iter().filter(|it| it.is_on(device, direction)) {
                best = best.max(Some((it.state(&mut self.netlink)?.schedules(), it.id())));
            }
            self.remove_where(|it| {
                it.is_on(device, direction) && best.is_some_and(|(_, id)| id != it.id())
            })?;
        }

        let ids: HashSet<_> = self.attachments.iter().map(Attachment::id).collect();
        for stray in
            links.iter().filter(|link| helpers::owner(link).is_some_and(|id| !ids.contains(&id)))
        {
            self.netlink.delete_link(stray.index)?;
        }
        Ok(())
    }

    /// Returns the ids of those removed.
    fn remove_where(&mut self, unwanted: impl Fn(&Attachment) -> bool) -> Result<Vec<u32>> {
        let removed: Vec<_> = self.attachments.extract_if(.., |it| unwanted(it)).collect();
        removed.iter().map(|it| it.remove(&mut self.netlink).map(|()| it.id())).collect()
    }

    pub fn attachments(&self) -> &[Attachment] {
        &self.attachments
    }

    pub fn find(&self, device: u32, direction: Direction) -> Option<&Attachment> {
        self.attachments.iter().find(|it| it.is_on(device, direction))
    }

    /// The state and record of the attachment there, if there is one.
    pub fn inspect(
        &mut self,
        device: u32,
        direction: Direction,
    ) -> Result<Option<(State, Record)>> {
        let found = self.attachments.iter().find(|it| it.is_on(device, direction));
        found.map(|it| Ok((it.state(&mut self.netlink)?, it.record()?))).transpose()
    }

    /// Schedules as `request` says. A running attachment is changed in place, with its queue and
    /// counters, unless it is of another back end or build; then it is replaced.
    pub fn attach(&mut self, request: &Request) -> Result<Applied> {
        let (link, direction) = (request.link, request.direction);
        check_link(link)?;
        if let Some(it) = self.attachments.iter().find(|it| it.is_on(link.index, direction))
            && it.is_this_build()
            && it.map.has_known_layout()
            && request.policy.backend.is_none_or(|choice| it.is_of(choice))
        {
            let state = it.state(&mut self.netlink)?;
            if state.schedules() {
                return self.change(request);
            }
            if it.backend() == Backend::RELAY {
                let (record, mut schedule) = prepare(request, Backend::RELAY)?;
                it.install_relay(&mut self.netlink, &[])?;
                it.publish(record, &mut schedule)?;
                return Ok(Applied {
                    schedule,
                    backend: Backend::RELAY,
                    reason: Some("started again".into()),
                });
            }
        }
        self.install(request)
    }

    /// Changes the settings of the attachment there, all or nothing. It drops no packet.
    pub fn change(&mut self, request: &Request) -> Result<Applied> {
        let found =
            self.attachments.iter().find(|it| it.is_on(request.link.index, request.direction));
        let it = found.context("nothing is attached there")?;
        let backend = it.backend();
        if request.policy.backend.is_some_and(|choice| !it.is_of(choice)) {
            bail!("the back end cannot change under traffic; use `fsb attach` with the new one");
        }
        let (record, mut schedule) = prepare(request, backend)?;
        let split = backend == Backend::QDISC && request.policy.splits();
        let had_splitter = it.header().detour.splitter.get() != 0;
        if split && (!had_splitter || it.state(&mut self.netlink)? == State::SplitterBroken) {
            it.renew_splitter(&mut self.netlink)?;
        }
        let published = it.publish(record, &mut schedule);
        let wanted = if published.is_ok() { split } else { had_splitter };
        if !wanted && it.header().detour.splitter.get() != 0 {
            it.remove_splitter(&mut self.netlink)?;
        }
        published.map(|()| Applied { schedule, backend, reason: None })
    }

    fn install(&mut self, request: &Request) -> Result<Applied> {
        let (link, direction) = (request.link, request.direction);
        let (mut types, reason) = match request.policy.backend.unwrap_or(BackendChoice::Auto) {
            BackendChoice::Relay => (None, "as asked".into()),
            BackendChoice::Qdisc => match KernelTypes::with_bpf_qdiscs() {
                Ok(types) => (Some(types), "as asked".into()),
                Err(error) => {
                    bail!("{error}; use the back end `relay` or `auto`, or boot such a kernel")
                }
            },
            BackendChoice::Auto => match KernelTypes::with_bpf_qdiscs() {
                Ok(types) => (Some(types), "this kernel has BPF qdiscs".into()),
                Err(error) => (None, error.to_string()),
            },
        };
        let backend = if types.is_some() { Backend::QDISC } else { Backend::RELAY };
        let (record, mut schedule) = prepare(request, backend)?;
        let displaced = self.displaced_qdisc(request)?;

        let identity = Identity {
            magic: MAGIC,
            version: VERSION,
            namespace: self.namespace,
            build: programs::build(backend),
            device: link.index,
            direction,
            backend,
            ethernet: (link.link_type == LinkType::Ethernet).into(),
            reserved: 0,
        };
        let new = Attachment {
            map: SharedMap::create(identity).context("cannot make the scheduler's BPF map")?,
        };
        new.publish(record, &mut schedule)?;
        let netlink = &mut self.netlink;
        let installed = match &mut types {
            Some(types) => new.install_qdisc(netlink, types, request.policy.splits(), displaced),
            None => {
                let old = self
                    .attachments
                    .iter()
                    .filter(|it| it.is_on(link.index, direction) && it.backend() == backend);
                new.install_relay(netlink, &old.collect::<Vec<_>>()).and_then(|()| {
                    if displaced {
                        netlink.delete_root_qdisc(link.index, &link.qdisc)
                    } else {
                        Ok(())
                    }
                })
            }
        };
        if let Err(error) = installed {
            new.remove(netlink).ok();
            return Err(error.context(format!("cannot attach to {}", link.name)));
        }
        let old = self.detach(link.index, direction);
        self.attachments.push(new);
        old.context("attached, but cannot remove what was attached before")?;
        Ok(Applied { schedule, backend, reason: Some(reason) })
    }

    /// Whether the root qdisc is one that someone configured, and may go. The relay could leave it,
    /// but then packets would queue again behind our back.
    fn displaced_qdisc(&mut self, request: &Request) -> Result<bool> {
        let link = request.link;
        if request.direction == Direction::INGRESS {
            return Ok(false);
        }
        let Some(configured) =
            self.netlink.qdiscs(link.index)?.into_iter().find(|qdisc| qdisc.is_configured())
        else {
            return Ok(false);
        };
        let ours = self
            .find(link.index, request.direction)
            .is_some_and(|it| it.qdisc_kind() == configured.kind);
        ensure!(
            ours || request.replace,
            "{} has a {} qdisc that someone configured; pass --replace to destroy it",
            link.name,
            configured.kind
        );
        Ok(true)
    }

    /// Returns the ids of the attachments removed, which are none if nothing was attached.
    pub fn detach(&mut self, device: u32, direction: Direction) -> Result<Vec<u32>> {
        self.remove_where(|it| it.is_on(device, direction))
    }

    /// An interface that came from another namespace has lost its qdisc there, but not our hook.
    pub fn remove_carried_hooks(&self, device: u32) -> Result<()> {
        for map in SharedMap::all()? {
            let header = map.header();
            if header.listed.get() == 0 || header.identity.namespace != self.namespace {
                Hook { device, ingress: header.identity.is_ingress() }
                    .detach_tcx(header.hook_program.id())?;
            }
        }
        Ok(())
    }
}

impl Attachment {
    fn is_on(&self, device: u32, direction: Direction) -> bool {
        (self.device(), self.direction()) == (device, direction)
    }

    fn is_of(&self, choice: BackendChoice) -> bool {
        choice == BackendChoice::Auto || choice.word() == self.backend().name()
    }
}

fn prepare(request: &Request, backend: Backend) -> Result<(Record, Schedule), Mistake> {
    let link = link_facts(request.link, request.policy, backend);
    let schedule = schedule_for(request.policy, &link, request.direction, backend)?;
    let record = Record {
        policy: request.policy.clone(),
        link,
        managed: request.managed,
        accounts: Vec::new(),
    };
    Ok((record, schedule))
}
