//! Brings one direction of an interface in line with a request: by a change, a repair or a new attachment.

use super::Manager;
use super::choice::Choice;
use super::request::{Applied, Prepared, Request};
use crate::attachment::hindrances::{self, Site};
use crate::attachment::map::Map;
use crate::attachment::takeover::Takeover;
use crate::attachment::{Attachment, RootQdisc, State, check_link};
use crate::config::{BackendChoice, Policy};
use crate::kernel::netlink::{LinkType, Netlink};
use crate::kernel::shared_map::EngineSize;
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
        let (state, backend) = (it.state(netlink)?, it.backend());
        if !state.schedules() && backend != Backend::RELAY {
            return self.install(request);
        }
        let prepared = Prepared::new(request, backend)?;
        if it.is_too_small_for(&prepared) {
            return self.enlarge(request, prepared);
        }
        let applied = if state.schedules() {
            it.change(netlink, prepared, state)?
        } else {
            let Prepared { record, mut schedule, peak } = prepared;
            it.install_relay(netlink, None, peak.rate)?;
            it.publish(record, &mut schedule)?;
            Applied::new(schedule, backend, Some("started again".into()))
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
        if !it.is_this_build() {
            check_link(request.link)?;
            return self.install(request);
        }
        let prepared = Prepared::new(request, it.backend())?;
        if it.is_too_small_for(&prepared) {
            return self.enlarge(request, prepared);
        }
        it.change(&mut self.netlink, prepared, state)
    }

    /// Replaces a compact qdisc by a full one. The kernel can neither grow a map nor swap a qdisc's
    /// programs.
    fn enlarge(&mut self, request: &Request, prepared: Prepared) -> Result<Applied> {
        let reason =
            "replaced by one with room for these thresholds, which dropped what was queued";
        let choice = Choice::qdisc(KernelTypes::with_bpf_qdiscs()?, reason);
        self.install_prepared(request, choice, prepared)
    }

    /// Makes a new attachment, which is the heir of any that is there.
    fn install(&mut self, request: &Request) -> Result<Applied> {
        let old = self.find(request.link.index, request.direction);
        if old.is_some_and(|it| it.backend() == Backend::RELAY && it.suits(request.policy)) {
            let choice = Choice { keeps_root: true, ..Choice::relay("as before") };
            return self.install_as(request, choice);
        }
        let choice = Choice::for_policy(request.policy)?;
        let may_fall_back = choice.backend() == Backend::QDISC
            && request.policy.backend != Some(BackendChoice::Qdisc);
        match self.install_as(request, choice) {
            Err(refusal) if may_fall_back && failed_with(&refusal, &REFUSALS) => {
                let cause = refusal.root_cause();
                let reason =
                    format!("the kernel refused the qdisc: {cause}; `--backend qdisc` says more");
                self.install_as(request, Choice::relay(&reason)).map_err(|error| {
                    refusal.context(format!("the relay cannot stand in for the qdisc ({error:#})"))
                })
            }
            outcome => outcome,
        }
    }

    fn install_as(&mut self, request: &Request, choice: Choice) -> Result<Applied> {
        let backend = choice.backend();
        Site { link: request.link, direction: request.direction, backend }.check()?;
        self.install_prepared(request, choice, Prepared::new(request, backend)?)
    }

    fn install_prepared(
        &mut self,
        request: &Request,
        choice: Choice,
        Prepared { mut record, mut schedule, peak }: Prepared,
    ) -> Result<Applied> {
        let backend = choice.backend();
        let Choice { mut types, reason, keeps_root } = choice;
        let (link, direction, netlink) = (request.link, request.direction, &mut self.netlink);
        let old = self.attachments.iter().find(|it| it.is_on(link.index, direction));
        // The relay could leave a root qdisc, but then packets would queue again behind our back.
        let root = root_qdisc(netlink, request)?;
        if let RootQdisc::Foreign(what) = &root
            && !request.replace
            && !keeps_root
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
        let size = EngineSize::for_threshold(backend, peak.threshold);
        let new = Attachment {
            map: Map::create(identity, size).context("cannot make the scheduler's BPF map")?,
        };
        // An attachment that cannot be read leaves nothing to inherit.
        let readable = old.and_then(|it| Some((it, it.known_record().ok()?)));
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

    fn is_too_small_for(&self, prepared: &Prepared) -> bool {
        let needed = EngineSize::for_threshold(self.backend(), prepared.peak.threshold);
        self.map.shared.engine_size() == Some(EngineSize::Compact) && needed != EngineSize::Compact
    }

    fn change(&self, netlink: &mut Netlink, prepared: Prepared, state: State) -> Result<Applied> {
        let (backend, Prepared { record, mut schedule, .. }) = (self.backend(), prepared);
        let split = backend == Backend::QDISC && record.policy.splits();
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
