//! The `autorate` key, with which the daemon follows a link whose rate moves.

use super::text::serde_as_text;
use super::{LinkRate, List, Mistake};
use crate::human;
use scheduler_common::Rate;
use serde::{Deserialize, Serialize};
use std::cmp::Ordering;
use std::net::IpAddr;
use std::{fmt, str::FromStr};

/// Unless stated, the rate may fall and rise by this factor.
const USUAL_REACH: u64 = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "settings like { min: 3mbit, max: 30mbit, reflectors: [192.0.2.1, 192.0.2.2] }"
)]
pub struct Autorate {
    pub min: Option<LinkRate>,
    pub max: Option<LinkRate>,
    pub reflectors: Option<List<Reflector>>,
}

impl Autorate {
    pub const MOST_REFLECTORS: usize = 16;

    pub fn addresses(&self) -> Vec<IpAddr> {
        self.reflectors.iter().flat_map(|list| &list.0).map(|reflector| reflector.0).collect()
    }

    /// The least, the stated and the most rate, given that all of these settings make sense.
    pub fn rates(&self, stated: Option<Rate>) -> Result<[Rate; 3], Mistake> {
        let checked = self.check_reflectors().and_then(|()| self.rates_around(stated));
        checked.map_err(|mistake| mistake.under("autorate"))
    }

    fn rates_around(&self, stated: Option<Rate>) -> Result<[Rate; 3], Mistake> {
        let stated = stated.ok_or_else(|| {
            Mistake::new(
                "autorate needs a `rate` to start from; give one that the link usually has",
            )
        })?;
        let limit = |key: &str, given: Option<LinkRate>, usual: u64, wrong_side: Ordering| {
            let problem = match given {
                None => return Ok(Rate(usual).clamp(Rate::MIN, Rate::MAX)),
                Some(LinkRate(None)) => "cannot be unlimited; give a rate like 30mbit".into(),
                Some(LinkRate(Some(rate))) if rate.cmp(&stated) == wrong_side => format!(
                    "is {}, and `rate` is {}; give a `rate` between `min` and `max`",
                    human::rate(rate),
                    human::rate(stated)
                ),
                Some(LinkRate(Some(rate))) => return Ok(rate),
            };
            Err(Mistake::new(format!("autorate's `{key}` {problem}")).under(key))
        };
        Ok([
            limit("min", self.min, stated.0 / USUAL_REACH, Ordering::Greater)?,
            stated,
            limit("max", self.max, stated.0 * USUAL_REACH, Ordering::Less)?,
        ])
    }

    fn check_reflectors(&self) -> Result<(), Mistake> {
        let addresses = self.addresses();
        let checked = addresses.len().min(Self::MOST_REFLECTORS);
        let twice = (0..checked).find(|&at| addresses[..at].contains(&addresses[at]));
        let problem = match (addresses.len(), twice) {
            (0, _) => "autorate has no `reflectors`, and none is built in; \
                       list the addresses of three hosts beyond the link that answer pings"
                .into(),
            (count, _) if count > Self::MOST_REFLECTORS => {
                format!("there are {count} reflectors; list {} at most", Self::MOST_REFLECTORS)
            }
            (_, Some(at)) => format!("the reflector {} is listed twice; keep one", addresses[at]),
            (_, None) => return Ok(()),
        };
        Err(Mistake::new(problem).under("reflectors"))
    }
}

/// A host beyond the bottleneck that answers probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reflector(pub IpAddr);

impl FromStr for Reflector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.parse::<IpAddr>().map_err(|_| {
            format!(
                "`{text}` is not an IP address; write a reflector like 192.0.2.1 or 2001:db8::1, \
                 as names are not looked up"
            )
        })?;
        let address = address.to_canonical();
        let broadcast = matches!(address, IpAddr::V4(address) if address.is_broadcast());
        if broadcast || address.is_multicast() || address.is_unspecified() || address.is_loopback()
        {
            return Err(format!(
                "`{text}` cannot be a reflector; give the address of one host beyond the link"
            ));
        }
        Ok(Self(address))
    }
}

impl fmt::Display for Reflector {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(Reflector);
