//! Picks out the daemon's probes, which go past the queue.

use super::{Hooked, HookedBytes};
use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use scheduler_common::Nanos;
use scheduler_common::classify::probe_identifier;
use scheduler_common::layout::{Header, LARGEST_PROBE};

impl Hooked {
    /// Whether a packet on the interface's own hook is one of the daemon's probes.
    #[inline(always)]
    pub fn is_probe(&self, header: &Header) -> bool {
        header.passage.probe_identifier.get() != 0
            && self.fields().len <= LARGEST_PROBE.0
            && admits(self, header)
    }
}

#[inline(never)]
fn admits(packet: &Hooked, header: &Header) -> bool {
    let identifier = probe_identifier(&HookedBytes(&packet.0), header.identity.link_layer());
    // SAFETY: it only reads the clock.
    let now = || Nanos(unsafe { bpf_ktime_get_coarse_ns() });
    identifier.map(u64::from) == Some(header.passage.probe_identifier.get())
        && header.passage.admits_probe(now())
}
