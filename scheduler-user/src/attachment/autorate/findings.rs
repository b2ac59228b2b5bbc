//! What the daemon's probes have found. It is kept in the attachment's map, where every reader looks.

use super::rate_in_force;
use crate::attachment::Attachment;
use crate::autorate::{Activity, Advice, Finding, Health, Seconds, Standing};
use crate::config::{Autorate, Policy};
use crate::human;
use crate::kernel::shared_map::{FINDINGS_WORDS, View, load, store};
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use scheduler_common::{Nanos, Rate};
use serde::Serialize;
use std::net::{IpAddr, Ipv6Addr};

/// The daemon writes twice a second, so findings this old are of one that hangs or has died.
const STALE_AFTER: Nanos = Nanos::from_millis(5000);
/// Both directions share their reflectors.
const MOST_REFLECTORS: usize = 2 * Autorate::MOST_REFLECTORS;

/// Each word is whole, and a reader can live with a mix of two writings.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Stored {
    /// Zero if no daemon steers.
    written_at: Nanos,
    /// An index into [`ACTIVITIES`].
    activity: u64,
    /// The delay is NaN while it is unknown, and so are the round trips.
    delay: Seconds,
    /// The advice's low and high rate, or zeros.
    advice: [u64; 2],
    count: u64,
    reflectors: [StoredReflector; MOST_REFLECTORS],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredReflector {
    address: [u8; 16],
    /// An index into [`Health::ALL`].
    health: u32,
    timestamps: u32,
    round_trip: Seconds,
    probes: u64,
    answers: u64,
}

const _: () = assert!(size_of::<Stored>() <= 8 * FINDINGS_WORDS);

const ACTIVITIES: [(Activity, AutorateState); 3] = [
    (Activity::Following, AutorateState::Following),
    (Activity::Idle, AutorateState::Idle),
    (Activity::Unanswered, AutorateState::Unanswered),
];

pub(super) fn write(view: &View, finding: &Finding) {
    let mut stored = Stored::zeroed();
    stored.written_at = crate::kernel::clock::now();
    stored.activity = ACTIVITIES.iter().take_while(|it| it.0 != finding.activity).count() as u64;
    stored.delay = finding.delay.unwrap_or(Seconds::NAN);
    stored.advice = finding.advice.map_or([0; 2], |advice| [advice.low.0, advice.high.0]);
    stored.count = finding.reflectors.len() as u64;
    for (place, standing) in stored.reflectors.iter_mut().zip(&finding.reflectors) {
        *place = StoredReflector {
            address: match standing.address {
                IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                IpAddr::V6(address) => address.octets(),
            },
            health: standing.health as u32,
            timestamps: standing.timestamps.into(),
            round_trip: standing.round_trip.unwrap_or(Seconds::NAN),
            probes: standing.probes,
            answers: standing.answers,
        };
    }
    store(&stored, view.findings());
}

pub(super) fn clear(view: &View) {
    store(&Stored::zeroed(), view.findings());
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum AutorateState {
    Following,
    Idle,
    Unanswered,
    /// No daemon steers the rate.
    Stopped,
}

impl AutorateState {
    /// What is wrong, if anything.
    pub fn problem(self) -> Option<&'static str> {
        match self {
            Self::Following | Self::Idle => None,
            Self::Unanswered => Some("no reflector answers, so the rate is the stated one"),
            Self::Stopped => {
                Some("no daemon follows the link; run `fsb daemon` with a file that lists it")
            }
        }
    }
}

/// The `autorate` of `fsb status --json`.
#[derive(Clone, Debug, Serialize)]
pub struct AutorateStatus {
    pub state: AutorateState,
    #[serde(skip)]
    pub rate: Rate,
    pub min_bits_per_second: u64,
    pub stated_bits_per_second: u64,
    pub max_bits_per_second: u64,
    /// What the path beyond us adds to its least delay.
    #[serde(rename = "delay_seconds")]
    pub delay: Option<Seconds>,
    /// `None` until the link has been busy for long enough, and if it is not steady.
    pub advised_bits_per_second: Option<u64>,
    #[serde(skip)]
    pub advice: Option<Advice>,
    pub reflectors: Vec<Standing>,
}

impl Attachment {
    /// `None` if `policy`, which is its own, has no `autorate`.
    pub(in crate::attachment) fn autorate(
        &self,
        policy: &Policy,
    ) -> Result<Option<AutorateStatus>> {
        let Some(autorate) = &policy.autorate else { return Ok(None) };
        let [min, stated, max] = autorate.rates(policy.shaped_rate())?;
        let view = self.map.view()?;
        let stored = load::<Stored>(view.findings());
        let fresh = stored.written_at != Nanos::ZERO
            && crate::kernel::clock::now().since(stored.written_at) < STALE_AFTER;
        let stored = if fresh { *stored } else { Stored::zeroed() };
        let known = |time: Seconds| Some(time).filter(|time| fresh && !time.is_nan());
        let standing = |it: &StoredReflector| Standing {
            address: Ipv6Addr::from(it.address).to_canonical(),
            health: Health::ALL.get(it.health as usize).copied().unwrap_or(Health::Silent),
            timestamps: it.timestamps != 0,
            round_trip: known(it.round_trip),
            probes: it.probes,
            answers: it.answers,
        };
        let [low, high] = stored.advice.map(Rate);
        let advice = (low.0 != 0).then_some(Advice { low, high });
        let activity = ACTIVITIES.get(stored.activity as usize).filter(|_| fresh);
        Ok(Some(AutorateStatus {
            state: activity.map_or(AutorateState::Stopped, |it| it.1),
            rate: rate_in_force(&view.newest()?.0, stated),
            min_bits_per_second: min.0,
            stated_bits_per_second: stated.0,
            max_bits_per_second: max.0,
            delay: known(stored.delay),
            advised_bits_per_second: advice.and_then(|it| it.fixed_rate()).map(|rate| rate.0),
            advice,
            reflectors: stored
                .reflectors
                .iter()
                .take(stored.count as usize)
                .map(standing)
                .collect(),
        }))
    }
}

impl AutorateStatus {
    /// One line with the limits, and the delay or else what is wrong.
    pub fn summary(&self) -> String {
        let [min, max] =
            [self.min_bits_per_second, self.max_bits_per_second].map(|it| human::rate(Rate(it)));
        let idle = if self.state == AutorateState::Idle { "idle, " } else { "" };
        let news = self.state.problem().map_or_else(
            || format!("{idle}delay beyond us {}", human::or_dash(self.delay.map(milliseconds))),
            String::from,
        );
        format!("autorate from {min} to {max}: {news}")
    }

    /// The answer to "what fixed rate would do?", once there is one.
    pub fn verdict(&self) -> Option<String> {
        let advice = self.advice?;
        let [low, high] = [advice.low, advice.high].map(human::rate);
        Some(match advice.fixed_rate() {
            Some(rate) if rate.0 as f64 > 0.99 * self.max_bits_per_second as f64 => format!(
                "a fixed rate of {low} would do, and the link may be faster; raise `max` to find out"
            ),
            Some(rate) if rate.0 <= self.min_bits_per_second && advice.low == advice.high => {
                format!("the link may be slower than {low}; lower `min` to find out")
            }
            Some(_) => format!("the link is steady, and a fixed rate of {low} would do"),
            None => {
                format!("the link moves between {low} and {high}, so no fixed rate would do well")
            }
        })
    }

    pub fn round_trip_of(reflector: &Standing) -> String {
        human::or_dash(reflector.round_trip.map(milliseconds))
    }
}

/// Timestamps resolve nothing finer.
fn milliseconds(time: Seconds) -> String {
    format!("{:.1} ms", 1e3 * time)
}
