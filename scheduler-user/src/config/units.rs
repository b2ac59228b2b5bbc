//! Rates, times, sizes and bounded numbers.

use super::doubts;
use super::text::{
    Stored, display_as_stored, serde_as_stored, serde_as_text, unknown, whole_number,
};
use scheduler_common::{Bytes, MAX_THRESHOLD, Nanos, Rate};
use std::time::Duration;
use std::{fmt, str::FromStr};

/// Splits `20.5 Mbit/s` into its number and its unit.
fn number_and_unit(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..digits].parse().ok()?, text[digits..].trim_start()))
}

/// Takes a prefix such as `k` or `Mi` off the front of `unit`.
fn multiplier(unit: &str) -> (f64, &str) {
    let power = unit.chars().next().and_then(|first| "kmgt".find(first.to_ascii_lowercase()));
    let Some(power) = power.map(|index| index as i32 + 1) else { return (1.0, unit) };
    match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024_f64.powi(power), rest),
        None => (1000_f64.powi(power), &unit[1..]),
    }
}

/// A rate as `tc` writes it (`20mbit`) or as people do (`20 Mbit/s`).
pub fn parse_rate(text: &str) -> Result<Rate, String> {
    let malformed =
        || format!("`{text}` is not a rate; write it like 20mbit, 1.5Gbit or 500 kbit/s");
    let (number, unit) = number_and_unit(text).ok_or_else(malformed)?;
    let (scale, base) = multiplier(unit);
    let bits = match base.to_ascii_lowercase().as_str() {
        "" if unit.is_empty() => 1.0,
        "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec" => 1.0,
        "b/s" if base.starts_with('b') => 1.0,
        "b/s" | "byte/s" | "bytes/s" => 8.0,
        "bps" => {
            let prefix = unit[..unit.len() - base.len()].to_ascii_lowercase();
            return Err(format!(
                "`{text}` means bytes to tc and bits to everyone else; \
                 write {number}{prefix}bit for bits, or {}{prefix}bit for bytes",
                number * 8.0
            ));
        }
        "" | "b" => {
            let prefix = unit[..unit.len() - base.len()].to_ascii_lowercase();
            return Err(format!(
                "`{text}` could be bits or bytes; write {number}{prefix}bit for bits a second"
            ));
        }
        _ => return Err(malformed()),
    };
    let rate = Rate((number * scale * bits).round() as u64);
    if unit.is_empty() && number > 0.0 && rate < Rate::MIN {
        return Err(format!("the rate `{text}` has no unit; write {number}mbit or {number}kbit"));
    }
    if !(Rate::MIN..=Rate::MAX).contains(&rate) {
        return Err(format!("the rate `{text}` is out of range; give one from 1kbit to 400gbit"));
    }
    doubt_rate(text.trim(), unit, rate);
    Ok(rate)
}

/// Both of these are a thousand times lower than their writer probably meant.
fn doubt_rate(text: &str, unit: &str, rate: Rate) {
    let (digits, exact) = (text[..text.len() - unit.len()].trim_end(), LinkRate(Some(rate)));
    let in_thousands = digits.split_once('.').is_some_and(|(_, decimals)| decimals.len() == 3);
    if unit.is_empty() && rate.0 > Rate::MAX.0 / 1000 {
        doubts::raise(format!("the rate `{text}` has no unit, and is read in bits; write {exact}"));
    } else if unit.is_empty() {
        doubts::raise(format!(
            "the rate `{text}` has no unit, and is read as {exact}; \
             write {digits}kbit if it is in kilobits, as in sqm-scripts"
        ));
    } else if in_thousands && unit.starts_with(['k', 'K']) {
        doubts::raise(format!(
            "the rate `{text}` is read as {exact}; write {} if its point marks thousands",
            text.replace('.', "")
        ));
    }
}

/// Writes a rate exactly.
fn write_rate(rate: Rate, f: &mut fmt::Formatter) -> fmt::Result {
    let units = [(1_000_000_000, "g"), (1_000_000, "m"), (1_000, "k")];
    let (scale, prefix) =
        units.into_iter().find(|(scale, _)| rate.0.is_multiple_of(*scale)).unwrap_or((1, ""));
    write!(f, "{}{prefix}bit", rate.0 / scale)
}

/// The rate to shape to, or none, to follow the device's own speed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkRate(pub Option<Rate>);

impl FromStr for LinkRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unlimited = ["unlimited", "none"].iter().any(|word| text.eq_ignore_ascii_case(word));
        Ok(Self(if unlimited { None } else { Some(parse_rate(text)?) }))
    }
}

impl Stored for LinkRate {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            Some(rate) => write_rate(rate, f),
            None => f.write_str("unlimited"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PolicerRate {
    Fixed(Rate),
    /// A percentage of the link's rate.
    Percent(f64),
}

impl PolicerRate {
    pub fn on(self, link: Rate) -> Rate {
        match self {
            Self::Fixed(rate) => rate,
            Self::Percent(percent) => Rate((link.0 as f64 * percent / 100.0) as u64).max(Rate::MIN),
        }
    }
}

impl FromStr for PolicerRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match number_and_unit(text) {
            Some((percent, "%")) if percent > 0.0 && percent <= 100.0 => Ok(Self::Percent(percent)),
            Some((_, "%")) => {
                Err(format!("`{text}` is out of range; give more than 0% and at most 100%"))
            }
            Some((percent, "")) if percent > 0.0 && percent <= 100.0 => {
                Err(format!("`{text}` has no unit; write {percent}% or {percent}mbit"))
            }
            _ => parse_rate(text).map(Self::Fixed),
        }
    }
}

impl Stored for PolicerRate {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Fixed(rate) => write_rate(rate, f),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}

/// A time from a nanosecond to an hour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delay(pub Nanos);

impl FromStr for Delay {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed =
            || format!("`{text}` is not a time; write it with a unit, like 5ms, 250us or 1.5s");
        // Both the micro sign and the Greek letter are in use.
        let plain = text
            .to_ascii_lowercase()
            .replace(['\u{b5}', '\u{3bc}'], "u")
            .replace(char::is_whitespace, "");
        let time = humantime::parse_duration(&plain).map_err(|_| malformed())?;
        let minutes = match number_and_unit(&plain) {
            Some((count, "m")) if count > 0.0 => {
                Some(format!("`{text}` is read as minutes; write {count}ms for milliseconds"))
            }
            _ => None,
        };
        if time.is_zero() || time > Duration::from_secs(3600) {
            return Err(minutes.unwrap_or_else(|| {
                format!("the time `{text}` is out of range; give more than zero and at most 1h")
            }));
        }
        minutes.into_iter().for_each(doubts::raise);
        Ok(Self(Nanos(time.as_nanos() as u64)))
    }
}

impl Stored for Delay {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let units = [(1_000_000_000, "s"), (1_000_000, "ms"), (1_000, "us")];
        let Nanos(nanos) = self.0;
        let (scale, unit) =
            units.into_iter().find(|(scale, _)| nanos.is_multiple_of(*scale)).unwrap_or((1, "ns"));
        write!(f, "{}{unit}", nanos / scale)
    }
}

/// A path's round trip: a time, or one of CAKE's keywords for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundTrip(pub Nanos);

impl RoundTrip {
    const KEYWORDS: [(&str, Nanos); 8] = [
        ("datacentre", Nanos(100_000)),
        ("lan", Nanos::from_millis(1)),
        ("metro", Nanos::from_millis(10)),
        ("regional", Nanos::from_millis(30)),
        ("internet", Nanos::from_millis(100)),
        ("oceanic", Nanos::from_millis(300)),
        ("satellite", Nanos::from_millis(1000)),
        ("interplanetary", Nanos::from_millis(1_000_000)),
    ];

    /// The one that a keyword of CAKE's stands for.
    pub fn named(word: &str) -> Option<Self> {
        let word = word.to_ascii_lowercase().replace("datacenter", "datacentre");
        Self::KEYWORDS.into_iter().find(|&(keyword, _)| keyword == word).map(|it| Self(it.1))
    }
}

impl FromStr for RoundTrip {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.starts_with(char::is_alphabetic) {
            return text.parse().map(|Delay(time)| Self(time));
        }
        Self::named(text)
            .ok_or_else(|| unknown("round trip", text, &Self::KEYWORDS.map(|(keyword, _)| keyword)))
    }
}

impl Stored for RoundTrip {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Delay(self.0).spell(f)
    }
}

/// A size such as `1500`, `1500B`, `64KiB` or `1500bit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    pub bits: u64,
}

impl Size {
    const MAX_BYTES: u64 = 1 << 30;

    /// Rounded up.
    pub fn bytes(self) -> Bytes {
        Bytes(self.bits.div_ceil(8) as u32)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed =
            || format!("`{text}` is not a size; write it like 1500, 1500B, 64KiB or 1500bit");
        let (number, unit) = number_and_unit(text).ok_or_else(malformed)?;
        let (scale, base) = multiplier(unit);
        let unit_bits = match base.to_ascii_lowercase().as_str() {
            "" | "b" | "byte" | "bytes" => 8.0,
            "bit" | "bits" => 1.0,
            _ => return Err(malformed()),
        };
        let bits = (number * scale * unit_bits).round() as u64;
        if !(1..=8 * Self::MAX_BYTES).contains(&bits) {
            return Err(format!(
                "the size `{text}` is out of range; give more than zero and at most 1GiB"
            ));
        }
        Ok(Self { bits })
    }
}

impl Stored for Size {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.bits.is_multiple_of(8) {
            write!(f, "{}B", self.bits / 8)
        } else {
            write!(f, "{}bit", self.bits)
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Probability(pub f64);

impl FromStr for Probability {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let value = text.parse().ok().filter(|value| (0.0..=1.0).contains(value));
        value.map(Self).ok_or_else(|| {
            format!("`{text}` is not a probability; give one from 0 to 1, like 0.25")
        })
    }
}

impl Stored for Probability {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

macro_rules! bounded_number {
    ($(#[$doc:meta])* $name:ident, $what:literal, $range:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name(pub u32);

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                whole_number($what, text, $range).map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        serde_as_text!($name);
    };
}

bounded_number!(
    /// K_i, in packets.
    Threshold, "a threshold", 1..=MAX_THRESHOLD.into()
);
bounded_number!(
    /// m, which makes class i's price m·i.
    Factor, "m", 1..=10_000
);
bounded_number!(
    /// n_i, in credits.
    Price, "a price", 1..=100_000
);
bounded_number!(VlanPriority, "a VLAN priority", 0..=7);

serde_as_stored!(LinkRate, PolicerRate, Delay, RoundTrip, Size, Probability);
display_as_stored!(LinkRate, PolicerRate, Delay, RoundTrip, Size, Probability);
