//! Decides whether the daemon takes a file, before any of it is applied.

use crate::attachment::matching;
use crate::attachment::preview::{Preview, refuse_second_names};
use crate::config::ConfigFile;
use crate::kernel::netlink::Netlink;
use crate::schedule::LinkFacts;
use anyhow::Result;
use std::path::Path;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// Refusing would leave every interface unscheduled, so one odd link is no reason to.
    Start,
    /// Refusing costs nothing, so the settings must suit every link that is there.
    Reload,
}

pub fn read(path: &Path, occasion: Occasion) -> Result<ConfigFile> {
    let file = ConfigFile::read(path)?;
    file.warnings().for_each(|warning| log::warn!("{warning}"));
    let mut netlink = Netlink::open()?;
    if occasion == Occasion::Reload {
        refuse_second_names(&file, &mut netlink)?;
        matching::check(&file, &mut netlink)?;
    }
    // An absent link may turn out to be a tunnel, whose small packets allow shorter delays.
    let small_link =
        LinkFacts { mtu: 576, ethernet: false, gso_max_size: 0, ..LinkFacts::default() };
    for ((device, direction), policy) in &file.policies {
        let or_on = |facts, mistake| Preview::assuming(facts, policy, *direction).or(Err(mistake));
        let verdict = match netlink.link_named(device)? {
            Some(link) if occasion == Occasion::Reload => Preview::on(&link, policy, *direction),
            Some(link) => Preview::on(&link, policy, *direction)
                .or_else(|mistake| or_on(LinkFacts::default(), mistake)),
            None => Preview::assuming(LinkFacts::default(), policy, *direction)
                .or_else(|mistake| or_on(small_link, mistake)),
        };
        verdict.map_err(|mistake| file.locate(device, *direction, &mistake))?;
    }
    Ok(file)
}
