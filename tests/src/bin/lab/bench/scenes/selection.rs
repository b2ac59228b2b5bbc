//! The words of `--only`.

use super::catalogue::{SCENES, Scene};
use lab_scenes::link::{Link, parse_rate, parse_round_trip};
use std::mem::discriminant;
use std::time::Duration;

#[derive(Clone)]
pub enum Word {
    /// The start of a scene's name.
    Scene(String),
    Rate(u64),
    RoundTrip(Duration),
    Incoming(bool),
}

impl Word {
    pub fn parse(text: &str) -> Result<Self, String> {
        let names = SCENES.map(|scene| scene.name);
        match text {
            "in" | "out" => Ok(Self::Incoming(text == "in")),
            _ if names.iter().any(|name| is_called(name, text)) => Ok(Self::Scene(text.into())),
            _ => (parse_rate(text).map(Self::Rate))
                .or_else(|_| parse_round_trip(text).map(Self::RoundTrip))
                .map_err(|_| {
                    format!(
                        "give in, out, a rate (20mbit), a round trip (5ms), or one of {names:?}"
                    )
                }),
        }
    }

    fn fits(&self, scene: &Scene, link: Link) -> bool {
        match self {
            Self::Scene(word) => is_called(scene.name, word),
            Self::Rate(rate) => link.rate == *rate,
            Self::RoundTrip(time) => link.round_trip == *time,
            Self::Incoming(incoming) => link.incoming == *incoming,
        }
    }
}

/// `backup` means `backup_1`, `backup_8` and `backup_64`.
fn is_called(name: &str, word: &str) -> bool {
    name.strip_prefix(word).is_some_and(|rest| rest.is_empty() || rest.starts_with('_'))
}

/// Words of one kind are alternatives, and each kind that is named must fit.
pub fn selects(words: &[Word], scene: &Scene, link: Link) -> bool {
    words.iter().all(|word| {
        let mut alike = words.iter().filter(|other| discriminant(*other) == discriminant(word));
        alike.any(|other| other.fits(scene, link))
    })
}
