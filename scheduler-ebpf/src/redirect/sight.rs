//! Reading the kernel's own structs from a tc hook, where the kernel allows it.

use crate::kernel::kfunc;
use aya_ebpf::helpers::generated::{bpf_probe_read_kernel, bpf_this_cpu_ptr};
use scheduler_common::layout::linkage::{Kfunc, Member, Sight};

/// The loader fills it in.
#[unsafe(no_mangle)]
static SIGHT: Sight = Sight {
    structs: 0,
    direct_loads: 0,
    ipsec: 0,
    connection_tuple_bytes: 0,
    connection_lookup: 0,
    members: [0; Member::NAMES.len()],
};

#[inline(always)]
fn loaded(value: &'static u32) -> u32 {
    // SAFETY: it is a reference. The compiler must not assume the value that it saw.
    unsafe { core::ptr::read_volatile(value) }
}

#[inline(always)]
pub fn sees_structs() -> bool {
    loaded(&SIGHT.structs) != 0
}

#[inline(always)]
pub fn has_ipsec() -> bool {
    loaded(&SIGHT.ipsec) != 0
}

#[inline(always)]
pub fn connection_tuple_bytes() -> u32 {
    loaded(&SIGHT.connection_tuple_bytes)
}

#[inline(always)]
pub fn looks_up_connections() -> bool {
    loaded(&SIGHT.connection_lookup) != 0
}

#[inline(always)]
fn bit_offset(member: Member) -> Option<u64> {
    loaded(&SIGHT.members[member as usize]).checked_sub(1).map(u64::from)
}

/// The address of one of the kernel's structs. A field that this kernel lacks reads as zero, and
/// so does any field at a bad address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Address(pub u64);

impl Address {
    pub const NULL: Self = Self(0);

    /// The address in a pointer that the verifier knows, and so would allow no arithmetic on.
    #[inline(always)]
    pub fn of<T>(pointer: *const T) -> Self {
        Self((&raw const pointer).expose_provenance() as u64).load()
    }

    #[inline(always)]
    fn load<T: Default>(self) -> T {
        if loaded(&SIGHT.direct_loads) != 0 {
            // SAFETY: the signature is the kernel's, and a type of zero asks for plain memory, whose
            // reads the kernel guards. Any bytes make a valid integer.
            return unsafe {
                kfunc!(ReadOnlyCast, fn(u64, u32) -> *const T)(self.0, 0).read_volatile()
            };
        }
        let mut value = T::default();
        // SAFETY: the kernel checks the address, and `value` is an integer of the size asked for.
        unsafe {
            bpf_probe_read_kernel((&raw mut value).cast(), size_of::<T>() as u32, self.0 as _)
        };
        value
    }

    /// The address of a field.
    #[inline(always)]
    pub fn at(self, member: Member) -> Self {
        Self(self.0 + bit_offset(member).unwrap_or(0) / 8)
    }

    /// The address of the struct of which this is the field `member`.
    #[inline(always)]
    pub fn around(self, member: Member) -> Self {
        Self(self.0 - bit_offset(member).unwrap_or(0) / 8)
    }

    #[inline(always)]
    pub fn read<T: Default>(self, member: Member) -> T {
        if bit_offset(member).is_some() { self.at(member).load() } else { T::default() }
    }

    /// The `skb_shared_info` of the `sk_buff` at this address.
    #[inline(always)]
    pub fn shared_info(self) -> Self {
        Self(self.follow(Member::Head).0 + u64::from(self.read::<u32>(Member::End)))
    }

    #[inline(always)]
    pub fn follow(self, member: Member) -> Self {
        self.read(member)
    }

    /// The pointer at `index` in an array of them that starts here.
    #[inline(always)]
    pub fn pointer(self, index: u64) -> Self {
        Self(self.0 + 8 * index).load()
    }

    #[inline(always)]
    pub fn flag(self, member: Member) -> bool {
        bit_offset(member).is_some_and(|bit| self.read::<u8>(member) >> (bit % 8) & 1 != 0)
    }
}

impl Default for Address {
    #[inline(always)]
    fn default() -> Self {
        Self::NULL
    }
}

/// How many devices are sending on this processor, one within the other. Zero if there is no telling.
#[inline(always)]
pub fn transmit_depth() -> u16 {
    if bit_offset(Member::Depth).is_none() {
        return 0;
    }
    let variable: *const core::ffi::c_void;
    // SAFETY: it loads a constant, which the loader turns into the address of a per-CPU variable.
    let own = unsafe {
        core::arch::asm!("{0} = {1} ll", out(reg) variable, const Sight::PER_CPU_PLACEHOLDER);
        bpf_this_cpu_ptr(variable)
    };
    Address::of(own).read(Member::Depth)
}
