//! Brings one direction of an interface in line with a request: by a change, a repair or a new attachment.

use super::Manager;
use super::request::{Applied, Peak, Request, prepare};
use crate::attachment::hindrances::{self, Site};
use crate::attachment::takeover::Takeover;
use crate::attachment::{Attachment, RootQdisc, State, check_link};
use crate::config::{BackendChoice, Mistake, Policy};
use crate::kernel::netlink::{LinkType, Netlink};
use crate::kernel::shared_map::{EngineSize, SharedMap};
use crate::kernel::{KernelTypes, failed_with, programs};
use anyhow::{Context, Result, bail};
use scheduler_common::layout::{Backend, Direction, Identity, MAGIC, VERSION};

/// The kernel's own code for a missing feature, which leaks out of the verifier.
const ENOTSUPP: i32 = 524;
/// What a kernel says when it will never take the qdisc: its verifier, its JIT, a security module
/// or a missing module stands in the way.
const REFUSALS: [i32; 6] =
    [libc::E2BIG, libc::EACCES, libc::EINVAL, libc::EOPNOTSUPP, libc::EPERM, ENOTSUPP];

impl Manager {
    /// Schedules as `request` says. A running attachment is changed in place, with its queue,
    /// unless it is of another back end or build; then it is replaced. Its counters stay either way.
    pub fn attach(&mut self, request: &Request) -> Result<Applied> {
        let (link, direction) = (request.link, request.direction);
        let unpaced = hindrances::pacing_lost(&mut self.netlink, link, direction)?;
        let mut applied = self.attach_or_repair(request)?;
        let site = Site { link, direction, backend: applied.backend };
        // It is attached by now, so a failure to look must not read as a failure to attach.
        let hook = self.find(link.index, direction).map(|it| it.header().hook_program.id());
        let found = site.hindrances(&mut self.netlink, hook).unwrap_or_default();
        applied.schedule.warnings.extend(found.into_iter().chain(unpaced));
        Ok(applied)
    }

    fn attach_or_repair(&mut self, request: &Request) -> Result<Applied> {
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
                it.install_relay(netlink, None, Peak::of(request, &record, &schedule).rate)?;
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

    fn stays_a_relay(&self, request: &Request) -> bool {
        let old = self.find(request.link.index, request.direction);
        old.is_some_and(|it| it.backend() == Backend::RELAY && it.suits(request.policy))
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
        if self.stays_a_relay(request) {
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

    /// Installs a qdisc if it is given the kernel's `types`, and else a relay.
    fn install_with(
        &mut self,
        request: &Request,
        mut types: Option<KernelTypes>,
        reason: String,
    ) -> Result<Applied> {
        let may_keep_root = self.stays_a_relay(request);
        let (link, direction, netlink) = (request.link, request.direction, &mut self.netlink);
        let old = self.attachments.iter().find(|it| it.is_on(link.index, direction));
        let backend = if types.is_some() { Backend::QDISC } else { Backend::RELAY };
        Site { link, direction, backend }.check()?;
        let (mut record, mut schedule) = prepare(request, backend)?;
        // The relay could leave a root qdisc, but then packets would queue again behind our back.
        let root = root_qdisc(netlink, request)?;
        if let RootQdisc::Foreign(what) = &root
            && !request.replace
            && !may_keep_root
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
        // An old hook of these kinds would queue again what comes back from the new attachment.
        let rival = old.filter(|it| it.header().live.get() != 0 && !it.is_root_qdisc());
        let mut switch = || {
            readable.iter().try_for_each(|(old, _)| new.inherit_from(old, netlink))?;
            takeover.make_room(netlink)?;
            if let Some(types) = &mut types {
                let replace = root != RootQdisc::Default;
                new.install_qdisc(netlink, types, request.policy.splits(), replace, rival)?;
            } else {
                new.install_relay(netlink, rival, peak.rate)?;
                if request.replace && matches!(root, RootQdisc::Foreign(_)) {
                    netlink.delete_root_qdisc(link.index, &link.qdisc)?;
                }
            }
            takeover.remove_redirects(netlink)
        };
        if let Err(error) = switch() {
            new.header().live.set(0);
            rival.inspect(|old| old.header().live.set(1));
            new.remove(netlink).ok();
            if let Err(error) = takeover.put_back(netlink) {
                self.warnings
                    .push(format!("cannot put the other shaper's redirect back: {error:#}"));
            }
            return Err(error.context(format!("cannot attach to {}", link.name)));
        }
        let old = self.attachments.extract_if(.., |it| it.is_on(link.index, direction)).collect();
        self.put_in_place(new, old);
        let root = root.foreign().filter(|_| request.replace);
        let incoming = takeover.finish(&mut self.netlink);
        Ok(Applied::new(schedule, backend, Some(reason)).after_removing(root, incoming))
    }
}

impl Attachment {
    /// Whether `policy` allows its back end.
    fn suits(&self, policy: &Policy) -> bool {
        let choice = policy.backend.unwrap_or(BackendChoice::Auto);
        choice == BackendChoice::Auto || choice.word() == self.backend().name()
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
        let had_splitter = self.header().redirect.splitter.get() != 0;
        if split && (!had_splitter || state == State::SplitterBroken) {
            self.renew_splitter(netlink)?;
        }
        let published = self.publish(record, &mut schedule);
        let wanted = if published.is_ok() { split } else { had_splitter };
        if !wanted && self.header().redirect.splitter.get() != 0 {
            self.remove_splitter(netlink)?;
        }
        published.map(|()| Applied::new(schedule, backend, None))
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
