//! What became of a capture's packets under one discipline.

use super::wording::{applying, packets};
use crate::schedule::Schedule;
use hdrhistogram::Histogram;
use scheduler_common::Nanos;
use scheduler_common::counters::{Account, Counters};

pub struct Outcome {
    pub schedule: Schedule,
    pub counters: Box<Counters>,
    /// Each class's, in nanoseconds. The engine's own histogram cannot tell no wait from a short one.
    pub(super) delays: Vec<Histogram<u64>>,
    /// The unparsed packets that the snap length cut within their headers.
    pub(super) cut_short: u64,
}

impl Outcome {
    /// The delay that `share` of the class's sent packets kept under, to three digits.
    pub fn delay_quantile(&self, class: usize, share: f64) -> Option<Nanos> {
        let (delays, longest) = (&self.delays[class], self.counters[Account::new(class)].max_delay);
        (!delays.is_empty()).then(|| Nanos(delays.value_at_quantile(share)).min(longest))
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let counts = [
            (
                self.cut_short,
                "ended too soon to be classified; capture with a longer snap length, like `-s 256`",
            ),
            (
                self.counters.unparsed - self.cut_short,
                "held no IP that fsb can read, and so no DSCP, addresses or ports",
            ),
            (
                self.counters.oversize,
                "exceeded the size that the bounds allow for; give the link's --mtu",
            ),
        ];
        let own = applying(
            counts.map(|(count, fault)| (count > 0, format!("{} {fault}", packets(count)))),
        );
        self.schedule.warnings.iter().cloned().chain(own)
    }
}
