//! What the daemon's probes have found. It is kept in the attachment's map, where every reader looks.

use super::manifest::Findings;
use super::table::{DAMAGED, Place, Row, Table, table_of};
use crate::autorate::{Activity, Advice, Finding, Health, Seconds, Standing};
use crate::config::Autorate;
use anyhow::{Context, Result};
use bytemuck::{Pod, Zeroable};
use scheduler_common::layout::Word;
use scheduler_common::{Nanos, Rate};
use std::mem::offset_of;
use std::net::{IpAddr, Ipv6Addr};

/// The daemon writes twice a second, so findings this old are of one that hangs or has died.
const STALE_AFTER: Nanos = Nanos::from_millis(5000);
/// Both directions share their reflectors.
const MOST_REFLECTORS: usize = 2 * Autorate::MOST_REFLECTORS;

/// Each word is whole, and a reader can live with a mix of two writings. Zeros say that no daemon steers.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct StoredFindings {
    link: StoredLink,
    reflectors: [StoredReflector; MOST_REFLECTORS],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredLink {
    written_at: Nanos,
    activity: u64,
    /// The delay is NaN while it is unknown, and so are the round trips.
    delay: Seconds,
    /// The advice's low and high rate, or zeros.
    advice: [u64; 2],
    reflectors: u64,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredReflector {
    address: [u8; 16],
    health: u64,
    timestamps: u64,
    round_trip: Seconds,
    probes: u64,
    answers: u64,
}

impl StoredFindings {
    pub fn tables(at: Place) -> Findings {
        let link =
            table_of!([StoredLink { written_at, activity, delay, advice, reflectors }; 1] at at);
        let reflectors = table_of!([
            StoredReflector { address, health, timestamps, round_trip, probes, answers };
            MOST_REFLECTORS
        ] at at.plus(offset_of!(Self, reflectors)));
        Findings {
            link: link.with_values("activity", &Activity::ALL.map(Activity::name)),
            reflectors: reflectors.with_values("health", &Health::ALL.map(Health::name)),
        }
    }

    pub fn of(finding: &Finding, now: Nanos) -> Self {
        let link = StoredLink {
            written_at: now,
            activity: finding.activity as u64,
            delay: finding.delay.unwrap_or(Seconds::NAN),
            advice: finding.advice.map_or([0; 2], |advice| [advice.low.0, advice.high.0]),
            reflectors: finding.reflectors.len().min(MOST_REFLECTORS) as u64,
        };
        let mut stored = Self { link, ..Self::zeroed() };
        for (place, standing) in stored.reflectors.iter_mut().zip(&finding.reflectors) {
            *place = StoredReflector {
                address: match standing.address {
                    IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                    IpAddr::V6(address) => address.octets(),
                },
                health: standing.health as u64,
                timestamps: standing.timestamps.into(),
                round_trip: standing.round_trip.unwrap_or(Seconds::NAN),
                probes: standing.probes,
                answers: standing.answers,
            };
        }
        stored
    }
}

/// `None` unless a daemon has written lately.
pub(super) fn read(tables: &Findings, map: &[Word], now: Nanos) -> Result<Option<Finding>> {
    let link = tables.link.row(map, 0)?;
    let written_at = Nanos(link.number("written_at"));
    if written_at == Nanos::ZERO || now.since(written_at) >= STALE_AFTER {
        return Ok(None);
    }
    let mut advice = link.numbers("advice").filter(|&rate| rate != 0).map(Rate);
    let activity = Activity::ALL.into_iter().find(|it| Some(it.name()) == link.value("activity"));
    let rows = 0..link.number("reflectors") as usize;
    let reflectors =
        rows.take(MOST_REFLECTORS).map(|row| standing(&tables.reflectors.row(map, row)?));
    Ok(Some(Finding {
        activity: activity.unwrap_or(Activity::Following),
        delay: seconds(&link, "delay"),
        advice: advice.next().zip(advice.next()).map(|(low, high)| Advice { low, high }),
        reflectors: reflectors.collect::<Result<_>>()?,
    }))
}

fn standing(row: &Row) -> Result<Standing> {
    let health = Health::ALL.into_iter().find(|it| Some(it.name()) == row.value("health"));
    Ok(Standing {
        address: Ipv6Addr::from(row.bytes::<16>("address").context(DAMAGED)?).to_canonical(),
        health: health.unwrap_or(Health::Silent),
        timestamps: row.number("timestamps") != 0,
        round_trip: seconds(row, "round_trip"),
        probes: row.number("probes"),
        answers: row.number("answers"),
    })
}

fn seconds(row: &Row, name: &str) -> Option<Seconds> {
    row.numbers(name).next().map(Seconds::from_bits).filter(|time| !time.is_nan())
}
