//! What the kernel programs under `bin/` have in common.

#![no_std]
#![feature(asm_experimental_arch)]

pub mod conntrack;
pub mod kernel;
pub mod redirect;
pub mod rules;
pub mod slots;

/// Declares what every object needs, and `shared_pointer()`, which gives the attachment's shared memory as
/// `$type`. The loader puts the attachment's map in the place of the section declared here.
#[macro_export]
macro_rules! program_object {
    ($type:ty) => {
        #[unsafe(no_mangle)]
        #[unsafe(link_section = ".bss.shared")]
        static mut SHARED: core::mem::MaybeUninit<$type> = core::mem::MaybeUninit::zeroed();

        #[inline(always)]
        fn shared_pointer() -> *mut $type {
            // The compiler must not assume that only this program writes there.
            scheduler_common::hide((&raw mut SHARED).cast())
        }

        // Kernel functions are open to GPL-compatible programs only.
        #[unsafe(no_mangle)]
        #[unsafe(link_section = "license")]
        static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

        /// The verifier refuses a program that can reach this.
        #[panic_handler]
        fn panic(_: &core::panic::PanicInfo) -> ! {
            loop {}
        }
    };
}
