//! Finds the interfaces that a file's patterns stand for.

use super::check_link;
use super::preview::Preview;
use crate::config::patterns::is_pattern;
use crate::config::{ConfigFile, Mistake};
use crate::kernel::netlink::{Link, Netlink};
use anyhow::Result;
use std::collections::{HashMap, HashSet};

/// Each interface that `file` lists only by a pattern, after that pattern. No pattern matches the
/// loopback device, a helper device, or one that fsb cannot schedule.
pub fn by_pattern<'a>(file: &'a ConfigFile, netlink: &mut Netlink) -> Result<Vec<(&'a str, Link)>> {
    if !file.names().any(is_pattern) {
        return Ok(Vec::new());
    }
    let mut named = HashSet::new();
    for name in file.names().filter(|name| !is_pattern(name)) {
        named.extend(netlink.link_named(name)?.map(|link| link.index));
    }
    let is_free =
        |link: &Link| !named.contains(&link.index) && !link.loopback && check_link(link).is_ok();
    let with_pattern = |link: Link| Some((file.listing_of(&link.name)?, link));
    Ok(netlink.links()?.into_iter().filter(is_free).filter_map(with_pattern).collect())
}

/// As [`by_pattern`], but fails if a pattern's settings do not suit an interface that it matches, or
/// if two names stand for one interface.
pub fn check<'a>(file: &'a ConfigFile, netlink: &mut Netlink) -> Result<Vec<(&'a str, Link)>> {
    refuse_second_names(file, netlink)?;
    let matches = by_pattern(file, netlink)?;
    for &(pattern, ref link) in &matches {
        for ((_, direction), policy) in
            file.policies.iter().filter(|((name, _), _)| name == pattern)
        {
            Preview::on(link, policy, *direction)
                .map_err(|mistake| file.locate(&link.name, *direction, &mistake))?;
        }
    }
    Ok(matches)
}

fn refuse_second_names(file: &ConfigFile, netlink: &mut Netlink) -> Result<()> {
    let mut names = HashMap::new();
    for (name, direction) in file.policies.keys() {
        if let Some(link) = netlink.link_named(name)?
            && let Some(first) = names.insert((link.index, direction), name)
        {
            let text = format!("{first} and {name} are one interface; keep one of the two entries");
            return Err(file.locate(name, *direction, &Mistake::new(text)));
        }
    }
    Ok(())
}
