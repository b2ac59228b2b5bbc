//! CAKE's keywords for link overhead.

use super::text::{serde_as_text, unknown};
use scheduler_common::overhead::{Framing, Overhead};
use std::ops::RangeInclusive;
use std::{fmt, str::FromStr};

const EXTRA: RangeInclusive<i16> = -64..=256;

/// Keyword, overhead, least size and framing. `None` leaves that part as it is.
const LINKS: [(&str, i16, Option<u16>, Option<Framing>); 13] = [
    ("ipoa-vcmux", 8, None, Some(Framing::Atm)),
    ("ipoa-llcsnap", 16, None, Some(Framing::Atm)),
    ("bridged-vcmux", 24, None, Some(Framing::Atm)),
    ("bridged-llcsnap", 32, None, Some(Framing::Atm)),
    ("pppoa-vcmux", 10, None, Some(Framing::Atm)),
    ("pppoa-llc", 14, None, Some(Framing::Atm)),
    ("pppoe-vcmux", 32, None, Some(Framing::Atm)),
    ("pppoe-llcsnap", 40, None, Some(Framing::Atm)),
    ("bridged-ptm", 22, None, Some(Framing::Ptm)),
    ("pppoe-ptm", 30, None, Some(Framing::Ptm)),
    ("docsis", 18, Some(64), Some(Framing::None)),
    ("ethernet", 38, Some(84), None),
    ("ether-vlan", 4, None, None),
];
const OTHER_WORDS: [&str; 7] = ["raw", "conservative", "overhead", "mpu", "atm", "ptm", "noatm"];

/// Keywords such as `pppoe-ptm ether-vlan`, and what they add up to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkOverhead {
    words: String,
    pub overhead: Overhead,
}

impl FromStr for LinkOverhead {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_ascii_lowercase().replace(',', " ");
        let mut overhead = Overhead::default();
        let mut words = text.split_whitespace();
        while let Some(word) = words.next() {
            let mut number = |range: RangeInclusive<i16>| {
                let number =
                    words.next().and_then(|next| next.parse().ok()).filter(|n| range.contains(n));
                number.ok_or_else(|| {
                    format!(
                        "`{word}` needs a number from {} to {} after it",
                        range.start(),
                        range.end()
                    )
                })
            };
            match word {
                "raw" => (overhead.extra, overhead.from_network_layer) = (0, false),
                "overhead" => {
                    (overhead.extra, overhead.from_network_layer) = (number(EXTRA)?, true)
                }
                "conservative" => {
                    overhead = Overhead {
                        extra: 48,
                        from_network_layer: true,
                        framing: Framing::Atm,
                        ..overhead
                    };
                }
                "mpu" => overhead.minimum = number(0..=256)? as u16,
                "atm" => overhead.framing = Framing::Atm,
                "ptm" => overhead.framing = Framing::Ptm,
                "noatm" => overhead.framing = Framing::None,
                _ => add_link(&mut overhead, word)?,
            }
        }
        if text.trim().is_empty() {
            return Err(
                "`link` is empty; give keywords like docsis or `pppoe-ptm ether-vlan`, or raw"
                    .into(),
            );
        }
        Ok(Self { words: text.split_whitespace().collect::<Vec<_>>().join(" "), overhead })
    }
}

fn add_link(overhead: &mut Overhead, word: &str) -> Result<(), String> {
    let Some(&(_, extra, minimum, framing)) = LINKS.iter().find(|link| link.0 == word) else {
        let valid: Vec<_> = LINKS.iter().map(|link| link.0).chain(OTHER_WORDS).collect();
        return Err(unknown("link keyword", word, &valid));
    };
    *overhead = Overhead {
        extra: overhead.extra + extra,
        minimum: minimum.unwrap_or(overhead.minimum),
        from_network_layer: true,
        framing: framing.unwrap_or(overhead.framing),
    };
    if !EXTRA.contains(&overhead.extra) {
        return Err(format!(
            "the link keywords add up to more than {} bytes; remove some",
            EXTRA.end()
        ));
    }
    Ok(())
}

impl fmt::Display for LinkOverhead {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.words)
    }
}

serde_as_text!(LinkOverhead);
