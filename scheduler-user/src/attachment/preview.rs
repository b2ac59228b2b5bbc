//! What attaching would give, found without touching an interface.

use super::map::Map;
use super::suitability::{check_link, link_facts, schedule_for};
use super::{Site, matching};
use crate::config::{BackendChoice, ConfigFile, Mistake, Policy};
use crate::kernel::KernelTypes;
use crate::kernel::netlink::{Link, Netlink};
use crate::kernel::programs::{QdiscObject, RelayHooks};
use crate::kernel::shared_map::EngineSize;
use crate::schedule::{LinkFacts, Schedule};
use anyhow::Result;
use bytemuck::Zeroable;
use scheduler_common::Rate;
use scheduler_common::layout::{Backend, Direction, Identity, VERSION};
use std::sync::LazyLock;

/// The bits a second that are assumed of a link whose speed cannot be known yet.
const ASSUMED_SPEED: u64 = 1_000_000_000;

pub struct Preview {
    pub schedule: Schedule,
    pub facts: LinkFacts,
    /// Whether the speed in `facts` is a guess.
    pub speed_assumed: bool,
}

impl Preview {
    /// On `link`, or on a usual Ethernet interface if there is none.
    pub fn of(link: Option<&Link>, policy: &Policy, direction: Direction) -> Result<Self, Mistake> {
        match link {
            Some(link) => Self::on(link, policy, direction),
            None => Self::assuming(LinkFacts::default(), policy, direction),
        }
    }

    /// On an interface of this machine. Needs no privileges.
    pub fn on(link: &Link, policy: &Policy, direction: Direction) -> Result<Self, Mistake> {
        check_link(link).map_err(|error| Mistake::new(error.to_string()))?;
        let backend = backend_here(policy)?;
        Site { link, direction, backend }.check()?;
        let facts = link_facts(link, policy, backend);
        // Most devices report a speed only while they have a carrier.
        Self::new(facts, !link.carrier, policy, direction, backend)
    }

    /// On an interface that is not here, of a machine that may be another.
    pub fn assuming(
        facts: LinkFacts,
        policy: &Policy,
        direction: Direction,
    ) -> Result<Self, Mistake> {
        match policy.backend {
            Some(BackendChoice::Relay) => {
                let facts = LinkFacts { gso_max_size: 0, ..facts };
                Self::new(facts, true, policy, direction, Backend::RELAY)
            }
            _ => Self::new(facts, true, policy, direction, Backend::QDISC),
        }
    }

    fn new(
        mut facts: LinkFacts,
        may_assume_speed: bool,
        policy: &Policy,
        direction: Direction,
        backend: Backend,
    ) -> Result<Self, Mistake> {
        let speed_assumed =
            may_assume_speed && facts.speed.is_none() && policy.shaped_rate().is_none();
        if speed_assumed {
            facts.speed = Some(ASSUMED_SPEED);
        }
        let (schedule, _) = schedule_for(policy, &facts, direction, backend)?;
        Ok(Self { schedule, facts, speed_assumed })
    }
}

/// One direction of one entry of a file.
pub struct Checked<'a> {
    /// A name or a pattern.
    pub device: &'a str,
    pub direction: Direction,
    /// Whether this machine has an interface of that name. If not, the preview assumes one.
    pub is_here: bool,
    /// The interfaces that a pattern matches now.
    pub matches: Vec<String>,
    pub preview: Preview,
}

/// Fails unless all of `file` would work on this machine's interfaces as they are now.
pub fn check(file: &ConfigFile) -> Result<Vec<Checked<'_>>> {
    let mut netlink = Netlink::open()?;
    let (matches, mut checked) = (matching::check(file, &mut netlink)?, Vec::new());
    for (&(ref device, direction), policy) in &file.policies {
        let link = netlink.link_named(device)?;
        let mut preview = Preview::of(link.as_ref(), policy, direction)
            .map_err(|mistake| file.locate(device, direction, &mistake))?;
        preview.schedule.warnings.extend(trouble_here(policy));
        let own = matches.iter().filter(|(pattern, _)| pattern == device);
        let matches = own.map(|(_, link)| link.name.clone()).collect();
        checked.push(Checked { device, direction, is_here: link.is_some(), matches, preview });
    }
    Ok(checked)
}

/// Why this kernel could not run `policy`. For an absent interface that is no error, as the file
/// may be meant for another machine.
fn trouble_here(policy: &Policy) -> Option<String> {
    match backend_here(policy) {
        Err(mistake) => Some(mistake.message),
        Ok(Backend::RELAY) if policy.shaped_rate().is_none() => {
            Some("on this kernel it would get the relay back end, which needs a rate".into())
        }
        Ok(_) => None,
    }
}

/// Why the qdisc back end cannot run here, if it cannot. Finding out reads the kernel's types.
pub fn why_no_qdisc() -> Option<&'static str> {
    static REASON: LazyLock<Option<String>> =
        LazyLock::new(|| KernelTypes::with_bpf_qdiscs().err().map(|error| error.to_string()));
    REASON.as_deref()
}

/// The back end that `policy` would get on this kernel.
pub fn backend_here(policy: &Policy) -> Result<Backend, Mistake> {
    if policy.backend == Some(BackendChoice::Relay) {
        return Ok(Backend::RELAY);
    }
    match why_no_qdisc() {
        None => Ok(Backend::QDISC),
        Some(reason) if policy.backend == Some(BackendChoice::Qdisc) => {
            let fix = "use the back end `relay` or `auto`, or boot such a kernel";
            Err(Mistake::new(format!("{reason}; {fix}")).under("backend"))
        }
        Some(_) => Ok(Backend::RELAY),
    }
}

/// Has the kernel verify the back end's programs, and lets them go again.
pub fn try_programs(backend: Backend) -> Result<()> {
    // Without the magic number, no other process takes it for an attachment's.
    let identity = Identity { version: VERSION, ..Identity::zeroed() };
    let map = Map::create(identity, EngineSize::for_threshold(backend, 1))?.shared;
    if backend == Backend::RELAY {
        return RelayHooks::load(&map, Rate::MIN).map(drop);
    }
    let mut types = KernelTypes::with_bpf_qdiscs()?;
    QdiscObject::open(&map, &mut types, false)?
        .register(&mut types, &format!("fsb_{}", map.id()))
        .map(drop)
}
