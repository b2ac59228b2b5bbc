//! What the last hook has told the qdisc about a packet.

use scheduler_common::layout::TcStamp;
use scheduler_common::layout::linkage::Field;
use scheduler_ebpf::{kernel::Skb, load};

/// A packet that has gone round our hook may have anything there, but hardly a stamp alone.
#[inline(always)]
pub fn of(skb: &Skb) -> TcStamp {
    let field = load!(skb.pointer(), ClassId: u16) as u32;
    if TcStamp::NONE.put_in(field) == 0 { TcStamp::of(field) } else { TcStamp::NONE }
}
