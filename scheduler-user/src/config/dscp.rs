//! Differentiated-services code points, by name or number.

use super::doubts;
use super::text::{Stored, display_as_stored, serde_as_stored, suggestion, whole_number};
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

impl Dscp {
    /// Older tools take the whole ToS byte, which is four times the code point.
    fn from_number(text: &str) -> Result<Self, String> {
        let byte = whole_number("", text, 0..=255).ok().map(|number| number as u8);
        let in_byte = byte.filter(|byte| byte % 4 == 0).map(|byte| Self(byte / 4));
        match (whole_number("a DSCP", text, 0..=63), in_byte) {
            (Ok(number), in_byte) => {
                let read = Self(number as u8);
                let is_named = |it: &Self| it.0 != 0 && NAMES.iter().any(|row| row.1 == it.0);
                if let Some(other) = in_byte.filter(|it| is_named(it) && text.contains(['x', 'X']))
                {
                    doubts::raise(format!(
                        "`{text}` is read as the DSCP {read}, but is also {other}'s ToS byte; \
                         write {read} or {other}"
                    ));
                }
                Ok(read)
            }
            (Err(_), Some(meant)) => Err(format!(
                "`{text}` is {meant}'s ToS byte, and a DSCP is only its upper six bits; write {meant}"
            )),
            (Err(message), None) => Err(message),
        }
    }
}

impl FromStr for Dscp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.starts_with(|c: char| c.is_ascii_digit() || c == '-') {
            return Self::from_number(text);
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

impl Stored for Dscp {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match NAMES.iter().find(|&&(_, number)| number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => fmt::Display::fmt(&self.0, f),
        }
    }
}

serde_as_stored!(Dscp);
display_as_stored!(Dscp);
