//! CAKE's options as `tc` reads them, and the settings that they come to.

use crate::config::{
    AckFilterName, Autorate, Isolation, LinkOverhead, LinkRate, MarkMask, Policy, Preset,
    RoundTrip, Switch, is_link_keyword, parse_rate,
};
use crate::schedule::{defaults, fwmark};
use clap::ValueEnum;
use scheduler_common::Nanos;
use scheduler_common::overhead::{Framing, Overhead};

const NO_MEMLIMIT: &str = "the classes' delays size fsb's queue, in packets";
const NO_AUTORATE: &str = "`autorate-ingress` does not carry over; fsb's `autorate:` follows a \
                           moving rate by its delay, given a `min` and a `max`";

#[derive(Clone)]
pub struct Cake {
    /// All but the link. What is `None` is the same by default in CAKE and in fsb.
    settings: Policy,
    link: LinkOverhead,
    /// What a size table adds before CAKE sees a packet.
    size_table: Option<Overhead>,
    /// A sentence for each option that does not carry over.
    pub losses: Vec<String>,
}

impl Default for Cake {
    fn default() -> Self {
        let settings = Policy {
            preset: Some(Preset::Diffserv3),
            isolation: Some(Isolation::TripleIsolate),
            nat: Some(Switch::Off),
            ..Policy::default()
        };
        Self { settings, link: Overhead::default().into(), size_table: None, losses: Vec::new() }
    }
}

impl Cake {
    pub const TAKE_A_VALUE: [&str; 6] =
        ["bandwidth", "rtt", "overhead", "mpu", "memlimit", "fwmark"];

    /// Whether `word` is one of CAKE's own.
    pub fn knows(word: &str) -> bool {
        let mut trial = Self::default();
        let fits = trial.apply(word).is_ok() && trial.losses.iter().all(|it| it == NO_AUTORATE);
        fits || Self::TAKE_A_VALUE.contains(&word)
    }

    /// Lays the options of one `tc` command over those that it has. Of rival words the last counts.
    pub fn apply(&mut self, options: &str) -> Result<(), String> {
        if let Some(word) = options.split_whitespace().find(|word| word.contains(['$', '`'])) {
            return Err(format!(
                "`{word}` has no value that this file gives; write the value, or run `fsb import` \
                 with no file where the qdisc is running"
            ));
        }
        let options = options.to_ascii_lowercase();
        let (mut words, mut link) = (options.split_whitespace().peekable(), Vec::new());
        while let Some(word) = words.next() {
            let mut value =
                || words.next().ok_or_else(|| format!("`{word}` needs a value after it"));
            match word {
                "bandwidth" => {
                    let number = value()?;
                    // People write a space before the unit, though tc does not take one.
                    let unit = words.next_if(|next| next.contains("bit") || next.ends_with("bps"));
                    self.set_rate(&format!("{number}{}", unit.unwrap_or_default()))?;
                }
                "rtt" => {
                    let number = value()?;
                    let unit = words.next_if(|next| ["s", "ms", "us"].contains(next));
                    self.settings.rtt =
                        Some(time(&format!("{number}{}", unit.unwrap_or_default()))?);
                }
                "fwmark" => self.settings.fwmark = Some(MarkMask(c_number(value()?)?)),
                "memlimit" => self.lose(&format!("memlimit {}", value()?), NO_MEMLIMIT),
                "overhead" | "mpu" => link.extend([word, value()?]),
                // Older releases of tc print these, which are no settings.
                "total_overhead" | "hard_header_len" => drop(value()?),
                "via-ethernet" => {}
                _ if is_link_keyword(word) && word != "add" => link.push(word),
                _ => self.set_keyword(word),
            }
        }
        self.set_link(&link)
    }

    fn set_keyword(&mut self, word: &str) {
        let (it, on, off) = (&mut self.settings, Some(Switch::On), Some(Switch::Off));
        match word {
            "unlimited" => it.rate = None,
            "diffserv" => it.preset = Some(Preset::Diffserv4),
            "nat" => it.nat = on,
            "nonat" => it.nat = off,
            "wash" => it.wash = on,
            "nowash" => it.wash = None,
            "ingress" => it.charge_drops = on,
            "egress" => it.charge_drops = None,
            "split-gso" => it.split = None,
            "no-split-gso" => it.split = off,
            "ack-filter" => it.ack_filter = Some(AckFilterName::On),
            "ack-filter-aggressive" => it.ack_filter = Some(AckFilterName::Aggressive),
            "no-ack-filter" => it.ack_filter = None,
            "autorate-ingress" | "autorate_ingress" => self.losses.push(NO_AUTORATE.into()),
            _ => {
                let preset = Preset::from_str(word, false).ok().filter(|&it| it != Preset::Ler);
                match (preset, Isolation::from_str(word, false).ok(), RoundTrip::named(word)) {
                    (None, None, None) => {
                        self.lose(word, "it is no option of CAKE's that fsb knows")
                    }
                    (preset, isolation, rtt) => {
                        it.preset = preset.or(it.preset);
                        it.isolation = isolation.or(it.isolation);
                        it.rtt = rtt.or(it.rtt);
                    }
                }
            }
        }
    }

    pub fn lose(&mut self, option: &str, reason: &str) {
        self.losses.push(format!("`{option}` does not carry over: {reason}"));
    }

    /// Turns ECN off, as qdiscs other than CAKE may have it.
    pub fn turn_off_ecn(&mut self) {
        self.settings.ecn = Some(Switch::Off);
    }

    pub fn follow(&mut self, rate: LinkRate, autorate: Option<Autorate>) {
        (self.settings.rate, self.settings.autorate) = (Some(rate), autorate);
    }

    pub fn charges_drops(&self) -> bool {
        self.settings.charge_drops.is_some()
    }

    /// To tc, `bps` is bytes and a bare number is bits.
    fn set_rate(&mut self, text: &str) -> Result<(), String> {
        let (number, unit) = number_and_unit(text).unwrap_or((f64::NAN, text));
        if text == "unlimited" || number == 0.0 {
            self.settings.rate = None;
            return Ok(());
        }
        let unit = if unit.is_empty() { "bit".into() } else { unit.replace("bps", "B/s") };
        let spelled = if number.is_nan() { text.into() } else { format!("{number}{unit}") };
        let rate = LinkRate(Some(parse_rate(&spelled)?));
        if text.parse::<f64>().is_ok() {
            self.losses.push(format!("`bandwidth {text}` has no unit, so it is {rate} to tc too"));
        }
        self.settings.rate = Some(rate);
        Ok(())
    }

    fn set_link(&mut self, words: &[&str]) -> Result<(), String> {
        if words.is_empty() {
            return Ok(());
        }
        // A command keeps the least size and the framing that it does not name.
        let (text, old) = (words.join(" "), self.link.overhead);
        let is_number = |word: &str| word.parse::<i16>().is_ok();
        let keeps_overhead = |word: &&str| ["mpu", "atm", "ptm", "noatm"].contains(word);
        let kept = match words.iter().all(|word| keeps_overhead(word) || is_number(word)) {
            true => old,
            false => Overhead { minimum: old.minimum, framing: old.framing, ..Overhead::default() },
        };
        // tc's `raw` also clears the framing, and holds even if an overhead follows.
        let all = format!("{} {}", LinkOverhead::from(kept), text.replace("raw", "raw noatm"));
        let mut overhead = all.parse::<LinkOverhead>()?.overhead;
        overhead.from_network_layer &= !words.contains(&"raw");
        let has_names = words.iter().any(|word| word.contains('-') && !is_number(word))
            || words.iter().any(|word| ["docsis", "ethernet", "conservative"].contains(word));
        let as_written = text.parse().ok().filter(|it: &LinkOverhead| it.overhead == overhead);
        self.link = as_written.filter(|_| has_names).unwrap_or_else(|| overhead.into());
        Ok(())
    }

    /// Takes the words after `stab`.
    pub fn set_size_table(&mut self, words: &str) -> Result<(), String> {
        let words: Vec<_> = words.split_whitespace().collect();
        let part = |pair: &[&str]| match *pair {
            [key @ ("overhead" | "mpu"), number] => format!(" {key} {number}"),
            ["linklayer", "atm" | "adsl"] => " atm".into(),
            _ => String::new(),
        };
        let link = format!("raw{}", words.chunks(2).map(part).collect::<String>());
        self.size_table = Some(link.parse::<LinkOverhead>()?.overhead);
        Ok(())
    }

    pub fn policy(&self) -> Result<Policy, String> {
        let own = self.link.overhead;
        let link = match self.size_table {
            None => self.link.clone(),
            Some(table) => {
                let sum = LinkOverhead::from(Overhead {
                    extra: own.extra + table.extra,
                    minimum: own.minimum.max(table.minimum),
                    framing: if own.framing == Framing::None { table.framing } else { own.framing },
                    ..own
                });
                // Parsing checks that the sum is within range.
                sum.to_string().parse()?
            }
        };
        let it = self.settings.clone();
        Ok(Policy {
            link: (link.overhead != Overhead::default()).then_some(link),
            rtt: it.rtt.filter(|&rtt| rtt != defaults::round_trip()),
            fwmark: Some(fwmark::mask(&it)).filter(|mask| mask.0 != 0),
            ..it
        })
    }
}

/// Splits `1e+03s`, which is how tc prints `interplanetary`.
fn number_and_unit(text: &str) -> Option<(f64, &str)> {
    let (number, unit) = text.split_at(text.rfind(|c: char| c.is_ascii_digit())? + 1);
    Some((number.parse().ok()?, unit))
}

/// To tc a bare number is microseconds.
fn time(text: &str) -> Result<RoundTrip, String> {
    let micros = number_and_unit(text).and_then(|(number, unit)| match unit {
        "" | "us" | "usec" | "usecs" => Some(number),
        "ms" | "msec" | "msecs" => Some(number * 1e3),
        "s" | "sec" | "secs" => Some(number * 1e6),
        _ => None,
    });
    let within_range = micros.filter(|micros| (1.0..=3600e6).contains(micros));
    within_range.map(|micros| RoundTrip(Nanos(micros.round() as u64 * 1000))).ok_or_else(|| {
        format!("`{text}` is not a round trip from 1us to 3600s; write it like 30ms")
    })
}

/// A number as C writes it, where a leading zero means octal.
pub fn c_number(text: &str) -> Result<u32, String> {
    let parsed = match text.to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16),
        None => u32::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }),
    };
    parsed.map_err(|_| format!("`{text}` is not a 32-bit mask; write it like 0xff"))
}
