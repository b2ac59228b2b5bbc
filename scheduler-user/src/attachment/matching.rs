//! Finds the interfaces that a file's patterns stand for.

use super::check_link;
use super::preview::Preview;
use crate::config::ConfigFile;
use crate::config::patterns::is_pattern;
use crate::kernel::netlink::{Link, Netlink};
use anyhow::Result;
use std::collections::HashSet;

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

/// As [`by_pattern`], but fails unless each pattern's settings suit every interface that it matches.
pub fn check<'a>(file: &'a ConfigFile, netlink: &mut Netlink) -> Result<Vec<(&'a str, Link)>> {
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
