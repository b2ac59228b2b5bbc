//! What `status` says of autorate.

use crate::attachment::map::{Outline, Reader};
use crate::autorate::{Activity, Advice, Seconds, Standing};
use crate::config::Policy;
use crate::human;
use anyhow::Result;
use scheduler_common::Rate;
use serde::Serialize;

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

impl AutorateStatus {
    /// `None` if `policy` has no `autorate`.
    pub(in crate::attachment) fn of(
        policy: &Policy,
        outline: &Outline,
        reader: &Reader,
    ) -> Result<Option<Self>> {
        let Some(autorate) = &policy.autorate else { return Ok(None) };
        let [min, stated, max] = autorate.rates(policy.shaped_rate())?;
        let finding = reader.finding(crate::kernel::clock::now())?;
        let advice = finding.as_ref().and_then(|it| it.advice);
        Ok(Some(Self {
            state: match finding.as_ref().map(|it| it.activity) {
                Some(Activity::Following) => AutorateState::Following,
                Some(Activity::Idle) => AutorateState::Idle,
                Some(Activity::Unanswered) => AutorateState::Unanswered,
                None => AutorateState::Stopped,
            },
            rate: outline.rate_in_force(stated),
            min_bits_per_second: min.0,
            stated_bits_per_second: stated.0,
            max_bits_per_second: max.0,
            delay: finding.as_ref().and_then(|it| it.delay),
            advised_bits_per_second: advice.and_then(|it| it.fixed_rate()).map(|rate| rate.0),
            advice,
            reflectors: finding.map(|it| it.reflectors).unwrap_or_default(),
        }))
    }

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
