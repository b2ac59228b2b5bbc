//! Interface names with wildcards, such as `ppp*`.

use std::cmp::Reverse;
use wildmatch::WildMatch;

const WILDCARDS: [char; 2] = ['*', '?'];

pub fn is_pattern(name: &str) -> bool {
    name.contains(WILDCARDS)
}

/// The pattern among `entries` that matches `interface` and spells out the most of it.
pub fn best_pattern<'a>(
    entries: impl Iterator<Item = &'a str>,
    interface: &str,
) -> Option<&'a str> {
    let matching = entries.filter(|it| is_pattern(it) && WildMatch::new(it).matches(interface));
    matching.min_by_key(|it| Reverse(it.chars().filter(|it| !WILDCARDS.contains(it)).count()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pattern_that_spells_out_the_most_wins_and_then_the_first() {
        let entries = ["*", "*0", "eth0", "p*", "ppp*", "ppp1?"];
        for (interface, expected) in [
            ("eth1", "*"),
            ("eth0", "*0"),
            ("p0", "*0"),
            ("ppp", "ppp*"),
            ("ppp1", "ppp*"),
            ("ppp10", "ppp1?"),
            ("ppp100", "ppp*"),
        ] {
            assert_eq!(best_pattern(entries.into_iter(), interface), Some(expected), "{interface}");
        }
        assert_eq!(best_pattern(["ppp*", "eth[0]"].into_iter(), "eth0"), None);
    }
}
