//! Looks for hooks that a packet would skip if the ifb device handed it back.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use scheduler_common::layout::Header;
use scheduler_common::layout::linkage::Member;
use scheduler_ebpf::kernel;
use scheduler_ebpf::redirect::Hooked;
use scheduler_ebpf::redirect::sight::{self, Address};

/// A namespace with more devices is taken to have an egress chain on one of them.
const MOST_DEVICES: u32 = 512;

/// Firewalls are loaded at any time, so this looks again at each tick of the kernel's clock.
#[inline(always)]
pub fn finds_other_hooks(packet: &Hooked, header: &Header) -> bool {
    if !sight::sees_structs() {
        header.passage.surveyed.set(1);
        return true;
    }
    // SAFETY: it only reads the clock.
    let tick = unsafe { bpf_ktime_get_coarse_ns() } & !1;
    let mut surveyed = header.passage.surveyed.get();
    if surveyed & !1 != tick {
        let device = packet.address().follow(Member::Device);
        surveyed = tick | u64::from(has_ingress_hooks(device) || has_egress_chains(device));
        header.passage.surveyed.set(surveyed);
    }
    surveyed & 1 != 0
}

/// Besides our own program.
#[inline(always)]
fn has_ingress_hooks(device: Address) -> bool {
    let programs = device.follow(Member::IngressPrograms);
    let hook = programs.follow(Member::Bundle).around(Member::BundleInHook);
    device.follow(Member::IngressChains) != Address::NULL
        || programs.at(Member::Programs).pointer(1) != Address::NULL
        || hook.follow(Member::Filters) != Address::NULL
}

/// On any device of the same namespace.
#[inline(always)]
fn has_egress_chains(device: Address) -> bool {
    let list = device.follow(Member::Namespace).at(Member::Devices);
    let mut entry = list.pointer(0);
    kernel::repeat(MOST_DEVICES, || {
        let has_none = entry != list
            && entry.around(Member::DeviceList).follow(Member::EgressChains) == Address::NULL;
        if has_none {
            entry = entry.pointer(0);
        }
        has_none
    });
    entry != list
}
