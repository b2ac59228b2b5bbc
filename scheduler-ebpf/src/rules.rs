//! Finds the tables of rules, which are in a map that user space adds when it first has any.

use aya_ebpf::helpers::generated::bpf_map_lookup_elem;
use aya_ebpf::{macros::map, maps::Array};
use scheduler_common::classify::rules::RuleTables;
use scheduler_common::layout::{BankId, Extension};

/// The loader puts the attachment's array of one map in its place.
#[map(name = "fsb_holder")]
static HOLDER: Array<u32> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn of(bank: BankId) -> Option<&'static RuleTables> {
    let (extensions, key) = (HOLDER.get_ptr_mut(0)?, bank.index() as u32);
    // SAFETY: the holder's value is a map of extensions, which lasts as long as the program.
    let extension = unsafe {
        bpf_map_lookup_elem(extensions.cast(), (&raw const key).cast()).cast::<Extension>().as_ref()
    };
    extension.map(|extension| &extension.rules)
}
