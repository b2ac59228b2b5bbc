//! Decides whether the daemon takes a file, before any of it is applied.

use crate::attachment::matching;
use crate::attachment::preview::Preview;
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
        matching::check(&file, &mut netlink)?;
    }
    // An absent link may turn out to be a tunnel, whose small packets allow shorter delays.
    let small_link =
        LinkFacts { mtu: 576, ethernet: false, gso_max_size: 0, ..LinkFacts::default() };
    for (&(ref device, direction), policy) in &file.policies {
        let link = netlink.link_named(device)?;
        let Err(mistake) = Preview::of(link.as_ref(), policy, direction) else { continue };
        let suits = |facts| Preview::assuming(facts, policy, direction).is_ok();
        let excused = match link {
            Some(_) => occasion == Occasion::Start && suits(LinkFacts::default()),
            None => suits(small_link),
        };
        if !excused {
            return Err(file.locate(device, direction, &mistake));
        }
    }
    Ok(file)
}
