//! Attaches, changes and detaches, one process at a time.

use super::hindrances::{self, Site};
use super::suitability::{check_link, link_facts, schedule_for};
use super::takeover::{Removal, Takeover};
use super::{Attachment, Pod, Record, RootQdisc, State, helpers};
use crate::config::{BackendChoice, Mistake, Policy};
use crate::kernel::hook::Hook;
use crate::kernel::lock::Lock;
use crate::kernel::netlink::{Link, LinkType, Netlink};
use crate::kernel::shared_map::{EngineSize, SharedMap};
use crate::kernel::{KernelTypes, device, failed_with, privileges, programs};
use crate::schedule::Schedule;
use anyhow::{Context, Result, bail};
use scheduler_common::Rate;
use scheduler_common::layout::{Backend, Direction, Identity, MAGIC, VERSION};
use std::collections::HashSet;

/// The kernel's own code for a missing feature, which leaks out of the verifier.
const ENOTSUPP: i32 = 524;
/// What a kernel says when it will never take the qdisc: its verifier, its JIT, a security module
/// or a missing module stands in the way.
const REFUSALS: [i32; 6] =
    [libc::E2BIG, libc::EACCES, libc::EINVAL, libc::EOPNOTSUPP, libc::EPERM, ENOTSUPP];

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
    fn new(schedule: Schedule, backend: Backend, reason: Option<String>) -> Self {
        Self { schedule, backend, reason, removed: Vec::new() }
    }

    fn after_removing(mut self, root: Option<String>, incoming: Removal) -> Self {
        self.removed.extend(root.map(|what| format!("{what} that someone configured")));
        self.removed.extend(incoming.removed);
        self.schedule.warnings.extend(incoming.warnings);
        self
    }
}

/// Holds this network namespace's lock until dropped. Where settings cannot work, its errors are
/// [`Mistake`]s, and nothing has changed.
pub struct Manager {
    pub netlink: Netlink,
    /// One for each interface and direction.
    attachments: Vec<Attachment>,
    /// Those that should be gone, and could not be removed.
    stuck: Vec<Attachment>,
    /// What could not be cleared away. It hinders nothing else, and the next manager tries again.
    pub warnings: Vec<String>,
    namespace: u64,
    _lock: Lock,
}

impl Manager {
    /// Also finishes what killed commands began, and clears away what deleted links have left.
    pub fn open() -> Result<Self> {
        privileges::check()?;
        let namespace = device::namespace_cookie()?;
        let lock = Lock::take(namespace)?;
        let mut manager = Self {
            netlink: Netlink::open()?,
            attachments: Vec::new(),
            stuck: Vec::new(),
            warnings: Vec::new(),
            namespace,
            _lock: lock,
        };
        manager.reclaim()?;
        Ok(manager)
    }

    fn reclaim(&mut self) -> Result<()> {
        let links = self.netlink.links()?;
        let mut found = Attachment::all()?;
        let ids: HashSet<_> = found.iter().map(Attachment::id).collect();
        let devices: HashSet<_> = links.iter().map(|link| link.index).collect();
        // A killed attach may have left a `clsact`, which the next one would take for another's.
        let is_void = |it: &mut Attachment| {
            !devices.contains(&it.device()) || it.header().adding_clsact.get() != 0
        };
        found.extract_if(.., is_void).for_each(|it| self.discard(it));

        // Of several in one place, the newest that works stays, or else the newest.
        while let Some(newest) = found.pop() {
            let same_place = |it: &mut Attachment| it.is_on(newest.device(), newest.direction());
            let mut rivals: Vec<_> = found.extract_if(.., same_place).collect();
            rivals.push(newest);
            let mut best = rivals.len() - 1;
            for (index, it) in rivals.iter().enumerate().filter(|_| rivals.len() > 1) {
                if it.state(&mut self.netlink)?.schedules() {
                    best = index;
                }
            }
            let best = rivals.remove(best);
            self.put_in_place(best, rivals);
        }

        let is_stray = |link: &&Link| helpers::owner(link).is_some_and(|id| !ids.contains(&id));
        for Link { index, name, .. } in links.iter().filter(is_stray) {
            if let Err(error) = self.netlink.delete_link(*index) {
                self.warnings.push(format!("cannot remove the leftover device {name}: {error:#}"));
            }
        }
        Ok(())
    }

    /// Makes `new` the attachment of its place, and removes the `others` that are there.
    fn put_in_place(&mut self, new: Attachment, others: Vec<Attachment>) {
        match new.settle(&mut self.netlink) {
            Ok(()) => others.into_iter().for_each(|it| self.discard(it)),
            Err(error) => {
                self.warnings.push(format!("cannot stop what was attached before: {error:#}"));
                self.stuck.extend(others);
            }
        }
        self.attachments.push(new);
    }

    fn discard(&mut self, it: Attachment) {
        if let Err(error) = it.remove(&mut self.netlink) {
            self.warnings.push(format!("cannot remove a leftover attachment: {error:#}"));
            self.stuck.push(it);
        }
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

    /// Schedules as `request` says. A running attachment is changed in place, with its queue,
    /// unless it is of another back end or build; then it is replaced. Its counters stay either way.
    pub fn attach(&mut self, request: &Request) -> Result<Applied> {
        let (link, direction) = (request.link, request.direction);
        let unpaced = hindrances::pacing_lost(&mut self.netlink, link, direction)?;
        let mut applied = self.attach_or_mend(request)?;
        let site = Site { link, direction, backend: applied.backend };
        // It is attached by now, so a failure to look must not read as a failure to attach.
        let hook = self.find(link.index, direction).map(|it| it.header().hook_program.id());
        let found = site.hindrances(&mut self.netlink, hook).unwrap_or_default();
        applied.schedule.warnings.extend(found.into_iter().chain(unpaced));
        Ok(applied)
    }

    fn attach_or_mend(&mut self, request: &Request) -> Result<Applied> {
        let (link, netlink) = (request.link, &mut self.netlink);
        check_link(link)?;
        let found = self.attachments.iter().find(|it| it.is_on(link.index, request.direction));
        let Some(it) = found.filter(|it| it.is_this_build() && it.suits(request.policy)) else {
            return self.install(request);
        };
        let applied = match it.state(netlink)? {
            _ if it.is_too_small_for(request)? => return self.enlarge(request),
            state if state.schedules() => it.change(netlink, request, state)?,
            _ if it.backend() == Backend::RELAY => {
                let (record, mut schedule) = prepare(request, Backend::RELAY)?;
                it.install_relay(netlink, &[], Peak::of(request, &record, &schedule).rate)?;
                it.publish(record, &mut schedule)?;
                Applied::new(schedule, Backend::RELAY, Some("started again".into()))
            }
            _ => return self.install(request),
        };
        let root = root_qdisc(netlink, request)?.foreign().filter(|_| request.replace);
        if root.is_some() {
            netlink
                .delete_root_qdisc(link.index, &link.qdisc)
                .with_context(|| format!("changed, but cannot remove the {} qdisc", link.qdisc))?;
        }
        let mut takeover = takeover(netlink, request, false)?;
        takeover.remove_redirects(netlink).context("changed, but the other shaper stays")?;
        Ok(applied.after_removing(root, takeover.finish(netlink)))
    }

    /// Changes the settings of the attachment there, which is in `state`, all or nothing. It drops
    /// no packet, unless the attachment is of another build or too small, and so must be replaced.
    pub fn change(&mut self, request: &Request, state: State) -> Result<Applied> {
        let found =
            self.attachments.iter().find(|it| it.is_on(request.link.index, request.direction));
        let it = found.context("nothing is attached there")?;
        if !it.suits(request.policy) {
            bail!("the back end cannot change under traffic; use `fsb attach` with the new one");
        }
        if it.is_this_build() && it.is_too_small_for(request)? {
            return self.enlarge(request);
        }
        if it.is_this_build() {
            return it.change(&mut self.netlink, request, state);
        }
        check_link(request.link)?;
        self.install(request)
    }

    /// Replaces a compact qdisc by a full one. The kernel can neither grow a map nor swap a qdisc's
    /// programs.
    fn enlarge(&mut self, request: &Request) -> Result<Applied> {
        let reason =
            "replaced by one with room for these thresholds, which dropped what was queued";
        self.install_with(request, Some(KernelTypes::with_bpf_qdiscs()?), reason.into())
    }

    /// Makes a new attachment, which is the heir of any that is there.
    fn install(&mut self, request: &Request) -> Result<Applied> {
        let old = self.find(request.link.index, request.direction);
        if old.is_some_and(|it| it.stays_a_relay(request.policy)) {
            return self.install_with(request, None, "as before".into());
        }
        let (types, reason) = choose_backend(request.policy)?;
        let may_fall_back = types.is_some() && request.policy.backend != Some(BackendChoice::Qdisc);
        match self.install_with(request, types, reason) {
            Err(refusal) if may_fall_back && failed_with(&refusal, &REFUSALS) => {
                let cause = refusal.root_cause();
                let reason =
                    format!("the kernel refused the qdisc: {cause}; `--backend qdisc` says more");
                self.install_with(request, None, reason).map_err(|error| {
                    refusal.context(format!("the relay cannot stand in for the qdisc ({error:#})"))
                })
            }
            outcome => outcome,
        }
    }

    /// With the kernel's `types` it is a qdisc, and without them a relay.
    fn install_with(
        &mut self,
        request: &Request,
        mut types: Option<KernelTypes>,
        reason: String,
    ) -> Result<Applied> {
        let (link, direction, netlink) = (request.link, request.direction, &mut self.netlink);
        let old = self.attachments.iter().find(|it| it.is_on(link.index, direction));
        let old_relay = old.filter(|it| it.backend() == Backend::RELAY);
        let stays_a_relay = old.is_some_and(|it| it.stays_a_relay(request.policy));
        let backend = if types.is_some() { Backend::QDISC } else { Backend::RELAY };
        Site { link, direction, backend }.check()?;
        let (mut record, mut schedule) = prepare(request, backend)?;
        // The relay could leave a root qdisc, but then packets would queue again behind our back.
        let root = root_qdisc(netlink, request)?;
        if let RootQdisc::Foreign(what) = &root
            && !request.replace
            && !stays_a_relay
        {
            bail!("{} has {what} that someone configured; pass --replace to destroy it", link.name);
        }

        let mut takeover = takeover(netlink, request, true)?;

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
        let peak = Peak::of(request, &record, &schedule);
        let size = EngineSize::for_threshold(backend, peak.threshold);
        let new = Attachment {
            map: SharedMap::create(identity, size)
                .context("cannot make the scheduler's BPF map")?,
        };
        // A later release's attachment cannot be read, and so leaves nothing to inherit.
        let readable = old.and_then(|it| Some((it, it.record().ok()?)));
        if let Some((_, earlier)) = &readable {
            record.carry_on_from(earlier.clone());
        }
        new.publish(record, &mut schedule)?;
        let running_relay = old_relay.filter(|it| it.header().live.get() != 0);
        let mut switch = || {
            readable.iter().try_for_each(|(old, _)| new.inherit_from(old, netlink))?;
            takeover.make_room(netlink)?;
            if let Some(types) = &mut types {
                let replace = root != RootQdisc::Default;
                new.install_qdisc(netlink, types, request.policy.splits(), replace)?;
            } else {
                new.install_relay(netlink, old_relay.as_slice(), peak.rate)?;
                if request.replace && matches!(root, RootQdisc::Foreign(_)) {
                    netlink.delete_root_qdisc(link.index, &link.qdisc)?;
                }
            }
            takeover.remove_redirects(netlink)
        };
        if let Err(error) = switch() {
            // Two relays on one hook would hand each other packets for ever.
            new.header().live.set(0);
            running_relay.inspect(|old| old.header().live.set(1));
            new.remove(netlink).ok();
            if let Err(error) = takeover.put_back(netlink) {
                self.warnings
                    .push(format!("cannot put the other shaper's redirect back: {error:#}"));
            }
            return Err(error.context(format!("cannot attach to {}", link.name)));
        }
        // Incoming packets would come back from the new queue into the old one.
        old.filter(|_| direction == Direction::INGRESS).inspect(|old| old.header().live.set(0));
        let old = self.attachments.extract_if(.., |it| it.is_on(link.index, direction)).collect();
        self.put_in_place(new, old);
        let root = root.foreign().filter(|_| request.replace);
        let incoming = takeover.finish(&mut self.netlink);
        Ok(Applied::new(schedule, backend, Some(reason)).after_removing(root, incoming))
    }

    /// Returns the ids of the attachments removed, which are none if nothing was attached. One that
    /// cannot be removed does not keep the others.
    pub fn detach(&mut self, device: u32, directions: &[Direction]) -> Result<Vec<u32>> {
        let is_there =
            |it: &mut Attachment| it.device() == device && directions.contains(&it.direction());
        let all = self.attachments.extract_if(.., is_there);
        let outcomes: Vec<_> = all
            .chain(self.stuck.extract_if(.., is_there))
            .map(|it| it.remove(&mut self.netlink).map(|()| it.id()))
            .collect();
        outcomes.into_iter().collect()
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
    /// Whether `policy` allows its back end.
    fn suits(&self, policy: &Policy) -> bool {
        let choice = policy.backend.unwrap_or(BackendChoice::Auto);
        choice == BackendChoice::Auto || choice.word() == self.backend().name()
    }

    fn stays_a_relay(&self, policy: &Policy) -> bool {
        self.backend() == Backend::RELAY && self.suits(policy)
    }

    fn is_too_small_for(&self, request: &Request) -> Result<bool, Mistake> {
        if self.map.engine_size() != Some(EngineSize::Compact) {
            return Ok(false);
        }
        let (record, schedule) = prepare(request, Backend::QDISC)?;
        let threshold = Peak::of(request, &record, &schedule).threshold;
        Ok(EngineSize::for_threshold(Backend::QDISC, threshold) != EngineSize::Compact)
    }

    fn change(&self, netlink: &mut Netlink, request: &Request, state: State) -> Result<Applied> {
        let backend = self.backend();
        let (record, mut schedule) = prepare(request, backend)?;
        let split = backend == Backend::QDISC && request.policy.splits();
        let had_splitter = self.header().detour.splitter.get() != 0;
        if split && (!had_splitter || state == State::SplitterBroken) {
            self.renew_splitter(netlink)?;
        }
        let published = self.publish(record, &mut schedule);
        let wanted = if published.is_ok() { split } else { had_splitter };
        if !wanted && self.header().detour.splitter.get() != 0 {
            self.remove_splitter(netlink)?;
        }
        published.map(|()| Applied::new(schedule, backend, None))
    }
}

/// The most that an attachment needs room for, at any rate that autorate may give it.
struct Peak {
    rate: Rate,
    threshold: u16,
}

impl Peak {
    fn of(request: &Request, record: &Record, stated: &Schedule) -> Self {
        let fastest = super::autorate::fastest(request.policy, &record.link, request.direction);
        let Schedule { rate, settings, .. } = fastest.as_ref().unwrap_or(stated);
        Self {
            rate: rate.unwrap_or(Rate::MAX),
            threshold: settings.classes[settings.last].threshold,
        }
    }
}

/// The kernel's types if it is to be the qdisc, and the reason for the choice.
fn choose_backend(policy: &Policy) -> Result<(Option<KernelTypes>, String)> {
    let choice = policy.backend.unwrap_or(BackendChoice::Auto);
    if choice == BackendChoice::Relay {
        return Ok((None, "as asked".into()));
    }
    Ok(match (KernelTypes::with_bpf_qdiscs(), choice) {
        (Ok(types), BackendChoice::Auto) => (Some(types), "this kernel has BPF qdiscs".into()),
        (Ok(types), _) => (Some(types), "as asked".into()),
        (Err(error), BackendChoice::Auto) => (None, error.to_string()),
        (Err(error), _) => {
            bail!("{error}; use the back end `relay` or `auto`, or boot such a kernel")
        }
    })
}

/// Incoming traffic meets no root qdisc.
fn root_qdisc(netlink: &mut Netlink, request: &Request) -> Result<RootQdisc> {
    if request.direction == Direction::INGRESS {
        return Ok(RootQdisc::Default);
    }
    RootQdisc::of(netlink, request.link)
}

fn takeover(netlink: &mut Netlink, request: &Request, installs: bool) -> Result<Takeover> {
    match request.replace {
        true => Takeover::plan(netlink, request.link, request.direction, installs),
        false => Ok(Takeover::default()),
    }
}

fn prepare(request: &Request, backend: Backend) -> Result<(Record, Schedule), Mistake> {
    let link = link_facts(request.link, request.policy, backend);
    let mut schedule = schedule_for(request.policy, &link, request.direction, backend)?;
    schedule.warnings.extend(super::autorate::needs_daemon(request));
    let record = Record {
        policy: request.policy.clone(),
        link,
        managed: request.managed,
        pod: request.pod.cloned(),
        accounts: Vec::new(),
    };
    Ok((record, schedule))
}
