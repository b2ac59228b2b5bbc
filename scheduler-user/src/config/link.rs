//! CAKE's keywords for link overhead.

use super::text::{List, unknown};
use scheduler_common::overhead::{Framing, Overhead};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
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
const OTHER_WORDS: [&str; 8] =
    ["raw", "conservative", "overhead", "add", "mpu", "atm", "ptm", "noatm"];

pub fn is_keyword(word: &str) -> bool {
    OTHER_WORDS.contains(&word) || LINKS.iter().any(|link| link.0 == word)
}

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
                "add" => overhead.extra = sum(overhead.extra, number(EXTRA)?)?,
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
        extra: sum(overhead.extra, extra)?,
        minimum: minimum.unwrap_or(overhead.minimum),
        from_network_layer: true,
        framing: framing.unwrap_or(overhead.framing),
    };
    Ok(())
}

fn sum(so_far: i16, more: i16) -> Result<i16, String> {
    Some(so_far + more).filter(|sum| EXTRA.contains(sum)).ok_or_else(|| {
        let (least, most) = EXTRA.into_inner();
        format!("the link keywords must add up to between {least} and {most} bytes; remove some")
    })
}

impl From<Overhead> for LinkOverhead {
    fn from(overhead: Overhead) -> Self {
        let mut words = match overhead.extra {
            extra if overhead.from_network_layer => format!("overhead {extra}"),
            0 => "raw".into(),
            extra => format!("raw add {extra}"),
        };
        if overhead.minimum != 0 {
            words += &format!(" mpu {}", overhead.minimum);
        }
        words += match overhead.framing {
            Framing::None => "",
            Framing::Atm => " atm",
            Framing::Ptm => " ptm",
        };
        Self { words, overhead }
    }
}

impl fmt::Display for LinkOverhead {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.words)
    }
}

impl Serialize for LinkOverhead {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The keywords may also come as a list.
impl<'de> Deserialize<'de> for LinkOverhead {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let List(words) = List::<Word>::deserialize(deserializer)?;
        let words: Vec<_> = words.into_iter().map(|word| word.0).collect();
        words.join(" ").parse().map_err(de::Error::custom)
    }
}

#[derive(Deserialize)]
#[serde(transparent)]
struct Word(String);

impl FromStr for Word {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(text.into()))
    }
}
