//! The `autorate` key, with which the daemon follows a link whose rate moves.

use super::text::serde_as_text;
use super::{LinkRate, List};
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::{fmt, str::FromStr};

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
