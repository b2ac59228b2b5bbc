//! Differentiated-services code points, by name or number.

use super::text::{serde_as_text, suggestion, whole_number};
use std::{fmt, str::FromStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dscp(pub u8);

#[rustfmt::skip]
const NAMES: [(&str, u8); 27] = [
    ("DF", 0), ("BE", 0), ("LE", 1), ("VA", 44), ("VOICE-ADMIT", 44), ("NQB", 45), ("EF", 46),
    ("CS0", 0), ("CS1", 8), ("CS2", 16), ("CS3", 24), ("CS4", 32), ("CS5", 40), ("CS6", 48), ("CS7", 56),
    ("AF11", 10), ("AF12", 12), ("AF13", 14), ("AF21", 18), ("AF22", 20), ("AF23", 22),
    ("AF31", 26), ("AF32", 28), ("AF33", 30), ("AF41", 34), ("AF42", 36), ("AF43", 38),
];

impl FromStr for Dscp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.starts_with(|c: char| c.is_ascii_digit() || c == '-') {
            return whole_number("a DSCP", text, 0..=63).map(|number| Self(number as u8));
        }
        let known = NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        known.map(|&(_, number)| Self(number)).ok_or_else(|| {
            let guess = suggestion(text, NAMES.map(|(name, _)| name));
            format!(
                "unknown DSCP `{text}`; {}Give a name like EF, AF41 or CS1, or a number from 0 to 63",
                guess
            )
        })
    }
}

impl fmt::Display for Dscp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match NAMES.iter().find(|&&(_, number)| number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}

serde_as_text!(Dscp);
