//! Turns a policy, on a given link, into what the engine runs.

mod backpressure;
mod classes;
pub mod defaults;
mod futile;
pub mod fwmark;
mod isolation;
mod presets;
mod reach;
mod rules;
mod sizing;
pub mod thresholds;

pub use backpressure::Backpressure;

use crate::config::{ClassSpec, Mistake, Policy, Rule, Switch};
use crate::human;
use scheduler_common::classify::rules::RuleTables;
use scheduler_common::counters::Account;
use scheduler_common::layout::Direction;
use scheduler_common::overhead::Overhead;
use scheduler_common::settings::{BufferRule, Discipline, FlowMode};
use scheduler_common::wire::ETHERNET_HEADER;
use scheduler_common::{Bytes, Class, Nanos, Rate, Settings};
use serde::{Deserialize, Serialize};
use sizing::Sizing;

/// The largest IP and TCP headers that each segment of a GSO packet is taken to repeat.
const SEGMENT_HEADERS: u32 = 120;
/// Beyond it a packet's link time would overflow at the lowest rate.
const MAX_PACKET: u32 = 1 << 20;
const DEFAULT_JUMP_AFTER: Nanos = Nanos::from_millis(20);
const DEFAULT_JUMP_PROBABILITY: f64 = 0.25;

/// What a schedule depends on of its interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkFacts {
    pub mtu: u32,
    pub ethernet: bool,
    /// The link's speed in bits a second, if the device reports it.
    pub speed: Option<u64>,
    /// The largest GSO packet that offloads make for it, in bytes.
    #[serde(rename = "super_packet")]
    pub gso_max_size: u32,
    #[serde(default, skip_serializing_if = "Backpressure::is_firm")]
    pub backpressure: Backpressure,
}

impl Default for LinkFacts {
    /// A plain Ethernet device that reports no speed.
    fn default() -> Self {
        Self {
            mtu: 1500,
            ethernet: true,
            speed: None,
            gso_max_size: 65_536,
            backpressure: Backpressure::Firm,
        }
    }
}

pub struct Schedule {
    pub settings: Settings,
    pub rules: Option<Box<RuleTables>>,
    /// Highest class first.
    pub names: Vec<String>,
    /// The rate that the thresholds are for: the one shaped to, or else the device's speed.
    pub rate: Option<Rate>,
    pub warnings: Vec<String>,
}

impl Schedule {
    /// Class i counts in account i, until [`Self::keep_accounts`] says otherwise.
    pub fn new(policy: &Policy, link: &LinkFacts, direction: Direction) -> Result<Self, Mistake> {
        let shaped_rate = policy.shaped_rate();
        if direction == Direction::INGRESS && shaped_rate.is_none() {
            return Err(Mistake::new(
                "incoming traffic queues only behind a shaper; give a rate a little below the link's",
            ));
        }
        let classes = classes::choose(policy)?;
        let prices = classes::prices(&classes, policy.factor())?;
        let overhead = overhead(policy, link);
        let (max_packet, max_charge) = largest_packet(policy, link, &overhead);
        let speed = link.speed.map(|speed| Rate(speed).clamp(Rate::MIN, Rate(4 * Rate::MAX.0)));
        let charges_drops = policy.charge_drops == Some(Switch::On) && shaped_rate.is_some();
        let sizing = Sizing { rate: shaped_rate.or(speed), max_charge, charges_drops };
        let rules = rules::compile(policy, &classes)?;

        let mut settings =
            Settings::new(&sizing.thresholds(policy, &classes, &prices)?, policy.factor());
        settings.default_class = classes::default(&classes)?;
        settings.by_dscp = classes::by_dscp(&classes, settings.default_class)?;
        settings.has_rules = rules.is_some();
        (settings.flows, settings.ecn) = (policy.flow_mode(), policy.marks());
        settings.l4s = policy.serves_l4s();
        settings.round_trip = policy.rtt.map_or(settings.round_trip, |rtt| rtt.0);
        isolation::set(&mut settings, policy, &classes, direction)?;
        if settings.flows == FlowMode::Fair {
            settings.ack_filter = policy.ack_filter.map(Into::into).unwrap_or_default();
        }
        (settings.washes, settings.charges_drops) =
            (policy.wash == Some(Switch::On), charges_drops);
        (settings.pace, settings.pace_known) = (sizing.pace(), sizing.rate.is_some());
        settings.shaped = shaped_rate.is_some();
        (settings.overhead, settings.max_packet, settings.max_charge) =
            (overhead, max_packet, max_charge);
        set_discipline(&mut settings, policy)?;
        for (index, class) in classes.iter().enumerate() {
            let engine = &mut settings.classes[Class::new(index)];
            engine.price = prices[index] as u32;
            engine.overflow = class.overflow.map(Into::into).unwrap_or_default();
            if let Some(spec) = &class.police {
                engine.policing = sizing
                    .policing(spec)
                    .map_err(|text| Mistake::in_class(index, "police", text))?;
            }
            if let Some(share) = class.share {
                engine.share = sizing.share(share);
            }
            settings.expire[index] = class.expire.map_or(Nanos::ZERO, |limit| limit.0);
        }
        // The reported speed still sizes the thresholds, so that settings with delays stay valid.
        let caveat = link.backpressure.caveat().filter(|_| !settings.shaped);
        settings.pace_known &= caveat.is_none();
        settings.derive();

        let warnings = [
            caveat
                .map(|text| format!("{text}; give a rate"))
                .or_else(|| missed_delays(policy, &classes, &settings, link, direction)),
            unseen_fields(policy, &classes, direction),
        ];
        let unreached = reach::warnings(policy, &classes, settings.default_class, direction);
        let futile = futile::warnings(policy, &classes, sizing.rate, direction);
        let names = classes.into_iter().map(|class| class.name).collect();
        Ok(Self {
            settings,
            rules,
            names,
            rate: sizing.rate,
            warnings: warnings.into_iter().flatten().chain(futile).chain(unreached).collect(),
        })
    }

    /// Has class i count in `accounts[i]`.
    pub fn keep_accounts(&mut self, accounts: &[Account]) {
        let expire = std::mem::take(&mut self.settings.expire);
        for (class, &account) in self.settings.classes.0.iter_mut().zip(accounts) {
            self.settings.expire[account.index()] = expire[class.account.index()];
            class.account = account;
        }
    }

    /// Each class's threshold and bound, for a person.
    pub fn table(&self) -> String {
        let row = |(index, name): (usize, &String)| {
            let class = Class::new(index);
            let bound = self.settings.delay_bound(class).map(human::duration);
            vec![
                human::printable(name),
                self.settings.classes[class].threshold.to_string(),
                human::or_dash(bound),
            ]
        };
        human::table(&["class", "threshold", "bound"], self.names.iter().enumerate().map(row))
    }
}

/// An Ethernet device's own speed is that of its wire, so the wire's framing counts against it.
fn overhead(policy: &Policy, link: &LinkFacts) -> Overhead {
    let on_the_wire = policy.shaped_rate().is_none() && link.ethernet && link.speed.is_some();
    let implied = on_the_wire.then(|| "ethernet".parse().ok()).flatten();
    policy.link.clone().or(implied).map(|link| link.overhead).unwrap_or_default()
}

/// The size and the charge of the largest packet that can reach the queue.
fn largest_packet(policy: &Policy, link: &LinkFacts, overhead: &Overhead) -> (Bytes, Bytes) {
    let header = if link.ethernet { ETHERNET_HEADER } else { 0 };
    let frame = link.mtu.saturating_add(header).clamp(64, MAX_PACKET);
    let payload = link.mtu.saturating_sub(SEGMENT_HEADERS).max(link.mtu / 2).max(1);
    let segments = if policy.splits() {
        1
    } else {
        link.gso_max_size.div_ceil(payload).clamp(1, MAX_PACKET / frame)
    };
    let size = Bytes(frame * segments);
    (size, overhead.charge(size, Bytes(header), segments).max(Bytes(1)))
}

fn set_discipline(settings: &mut Settings, policy: &Policy) -> Result<(), Mistake> {
    settings.discipline = policy.discipline.map(Into::into).unwrap_or_default();
    settings.buffer_rule = policy.buffers.map(Into::into).unwrap_or_default();
    if (settings.discipline, settings.buffer_rule) == (Discipline::Fifo, BufferRule::Separate) {
        let message = "fifo has one buffer, so `buffers: separate` cannot apply; choose another discipline or rule";
        return Err(Mistake::new(message).under("buffers"));
    }
    settings.jump_after = policy.jump_after.map_or(DEFAULT_JUMP_AFTER, |delay| delay.0);
    let probability = policy.jump_probability.map_or(DEFAULT_JUMP_PROBABILITY, |chance| chance.0);
    settings.jump_chance = jump_chance(probability);
    Ok(())
}

/// β in the engine's units.
pub fn jump_chance(probability: f64) -> u64 {
    (probability * 2_f64.powi(32)) as u64
}

/// Says where a class's bound is missing, or above the delay that it asks for.
fn missed_delays(
    policy: &Policy,
    classes: &[ClassSpec],
    settings: &Settings,
    link: &LinkFacts,
    direction: Direction,
) -> Option<String> {
    if !settings.pace_known {
        return Some(
            "the device reports no speed, so there is no delay bound; give a rate to get one"
                .into(),
        );
    }
    let miss = |settings: &Settings, index: usize, class: &ClassSpec| {
        let (delay, bound) = (class.delay?.0, settings.delay_bound(Class::new(index)));
        let name = human::printable(&class.name);
        match bound {
            Some(bound) if bound > delay => {
                Some(format!("{name} {} (not {})", human::duration(bound), human::duration(delay)))
            }
            None if policy.classes.is_some() => {
                Some(format!("{name} none (not {})", human::duration(delay)))
            }
            _ => None,
        }
    };
    let misses = |settings: &Settings| {
        let all = classes.iter().enumerate();
        Vec::from_iter(all.filter_map(|(index, class)| miss(settings, index, class)))
    };
    let (missed, m) = (misses(settings), policy.factor());
    if missed.is_empty() {
        return None;
    }
    let plain =
        (m > 1).then(|| Schedule::new(&Policy { m: None, ..policy.clone() }, link, direction));
    let anyway = plain.and_then(Result::ok).map_or(missed.clone(), |it| misses(&it.settings));
    let cause = match (settings.discipline, settings.buffer_rule) {
        (Discipline::Fsb, BufferRule::Nested) if !policy.splits() => {
            "with GSO packets unsplit at this rate"
        }
        (Discipline::Fsb, BufferRule::Nested) => "on a link this slow",
        _ => "under this discipline and buffer rule",
    };
    let grown = format!("the bounds grow: {}", missed.join(", "));
    Some(match anyway[..] {
        _ if anyway == missed => format!("{cause} {grown}"),
        [] => format!("with m = {m} {grown}; a lower `m` keeps them"),
        _ => format!("{cause} and with m = {m} {grown}; a lower `m` shortens them"),
    })
}

/// Incoming packets are scheduled before the firewall and NAT have seen them.
fn unseen_fields(policy: &Policy, classes: &[ClassSpec], direction: Direction) -> Option<String> {
    let mut rules = rules::all(policy, classes);
    let too_early =
        |rule: &Rule| rule.mark.is_some() || rule.priority.is_some() || rule.dst.is_some();
    (direction == Direction::INGRESS && rules.any(too_early)).then(|| {
        "incoming packets are seen before the firewall: its marks and priorities are not set yet, \
         and `dst` is the address before NAT; `connmark` and `host` see through both"
            .into()
    })
}

#[cfg(test)]
mod tests;
