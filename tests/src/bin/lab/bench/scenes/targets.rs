//! The targets, and the count of those met.

use crate::report;
use std::collections::BTreeMap;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    NoLoss,
    LightDelay,
    LoadTime,
    FrameDelay,
    OwnDelay,
    Goodput,
    EqualShares,
    KeptShare,
    OnTime,
    InOrder,
    NothingResent,
}

impl Target {
    fn text(self) -> &'static str {
        match self {
            Self::NoLoss => "light flows and video lose nothing",
            Self::LightDelay => "light flows' 99th percentile is within a packet time of CAKE's",
            Self::LoadTime => "load times are at most 1.1 of CAKE's",
            Self::FrameDelay => "frame delays are at most 1.1 of CAKE's",
            Self::OwnDelay => "transfers' round trips are at most 1.1 of CAKE's",
            Self::Goodput => "total goodput is at least 98% of CAKE's",
            Self::EqualShares => "busy hosts are within 10% of an equal share",
            Self::KeptShare => "unmarked transfers keep 70% beside CS1, and 55% beside an EF flood",
            Self::OnTime => "no packet is late",
            Self::InOrder => "no datagram is reordered",
            Self::NothingResent => "with ECN nothing is resent",
        }
    }
}

/// For each target, how many figures met it and how many missed it.
#[derive(Default)]
pub struct Score(BTreeMap<Target, (usize, usize)>);

impl Score {
    pub fn add(&mut self, target: Target, met: bool) {
        let (hits, misses) = self.0.entry(target).or_default();
        *(if met { hits } else { misses }) += 1;
    }

    pub fn print(&self) {
        println!();
        let (mut all_hits, mut all) = (0, 0);
        for (target, &(hits, misses)) in &self.0 {
            let figures = hits + misses;
            report::target(misses == 0, &format!("{} ({hits} of {figures})", target.text()));
            (all_hits, all) = (all_hits + hits, all + figures);
        }
        println!("\n{all_hits} of {all} figures meet their targets, and {} miss.", all - all_hits);
    }
}
