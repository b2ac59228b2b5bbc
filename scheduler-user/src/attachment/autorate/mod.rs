//! An attachment whose rate the daemon moves.
//!
//! Its record keeps the stated rate. The rate of the moment is only in the engine's settings, so
//! whoever publishes settings from the record puts the stated rate back.

mod findings;
mod steering;

pub use findings::AutorateStatus;
pub use steering::Steering;

use super::Request;
use crate::config::{LinkRate, Mistake, Policy};
use crate::schedule::{LinkFacts, Schedule};
use scheduler_common::Rate;
use scheduler_common::layout::Direction;

/// The schedule at the highest rate that the `autorate` of `policy` allows, if it has one. Fails
/// unless `policy` works at every such rate.
pub(super) fn fastest(
    policy: &Policy,
    link: &LinkFacts,
    direction: Direction,
) -> Result<Option<Schedule>, Mistake> {
    let Some(autorate) = &policy.autorate else { return Ok(None) };
    let [min, _, max] = autorate.rates(policy.shaped_rate())?;
    let at = |key, rate| {
        schedule_at(rate, policy, link, direction).map_err(|mistake| {
            Mistake::new(format!("at autorate's `{key}`, {mistake}")).under(key).under("autorate")
        })
    };
    at("min", min)?;
    at("max", max).map(Some)
}

/// The warning for an `autorate` that no daemon will act on.
pub(super) fn needs_daemon(request: &Request) -> Option<String> {
    (request.policy.autorate.is_some() && request.managed.is_none()).then(|| {
        "only the daemon probes, so the rate stays fixed; \
         for `autorate`, run `fsb daemon` with a file that lists this interface"
            .into()
    })
}

fn schedule_at(
    rate: Rate,
    policy: &Policy,
    link: &LinkFacts,
    direction: Direction,
) -> Result<Schedule, Mistake> {
    Schedule::new(&Policy { rate: Some(LinkRate(Some(rate))), ..policy.clone() }, link, direction)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::ConfigFile;

    fn verdict(settings: &str) -> Result<(), String> {
        let text = format!("interfaces: {{ wan: {{ egress: {{ {settings} }} }} }}");
        let file = ConfigFile::parse("f".as_ref(), text.as_bytes()).map_err(|it| it.to_string())?;
        let policy = file.policy("wan", Direction::EGRESS).unwrap();
        fastest(policy, &LinkFacts::default(), Direction::EGRESS).map(drop).map_err(|it| it.message)
    }

    #[test]
    fn settings_that_cannot_work_are_refused_with_their_cause() {
        assert_eq!(verdict("rate: 12mbit, autorate: { reflectors: 192.0.2.1 }"), Ok(()));
        let many: Vec<_> = (1..=17).map(|host| format!("192.0.2.{host}")).collect();
        for (inside, cause) in [
            ("min: 3mbit", "no `reflectors`"),
            ("reflectors: []", "no `reflectors`"),
            ("reflectors: [example.org]", "not an IP address"),
            ("reflectors: [224.0.0.1]", "cannot be a reflector"),
            ("reflectors: [192.0.2.1, '::ffff:192.0.2.1']", "listed twice"),
            (&format!("reflectors: [{}]", many.join(", ")), "16 at most"),
            ("min: 13mbit, reflectors: 192.0.2.1", "`min` is 13 Mbit/s"),
            ("max: 11mbit, reflectors: 192.0.2.1", "`max` is 11 Mbit/s"),
            ("max: unlimited, reflectors: 192.0.2.1", "cannot be unlimited"),
            ("min: 1mbit, reflectors: 192.0.2.1", "at autorate's `min`, voice's delay"),
        ] {
            let classes = "classes: [{ name: voice, delay: 20ms }]";
            let error = verdict(&format!("rate: 12mbit, {classes}, autorate: {{ {inside} }}"));
            assert!(error.as_ref().is_err_and(|text| text.contains(cause)), "{inside}: {error:?}");
        }
        assert!(
            verdict("autorate: { reflectors: 192.0.2.1 }").unwrap_err().contains("needs a `rate`")
        );
    }
}
