//! Asks conntrack for the address that NAT hides, and for a connection's mark.
//!
//! A connection has a tuple for each direction, as its packets are before NAT. So the source of one
//! direction's tuple is the true sender of that direction, and the true receiver of the other.

use crate::kernel::{Pointer, Skb, kfunc};
use crate::load;
use crate::redirect::sight::{self, Address};
use aya_ebpf::programs::TcContext;
use scheduler_common::classify::{NO_PORT, Tuple};
use scheduler_common::layout::Connection;
use scheduler_common::layout::linkage::{Field, Kfunc, Member};

/// The low bits of `sk_buff._nfct` hold the packet's state, from this value on that of a reply.
const STATE_BITS: u64 = 7;
const FIRST_REPLY_STATE: u64 = 3;
const CURRENT_NAMESPACE: i32 = -1;

/// A `struct bpf_ct_opts`, in its first form.
#[repr(C)]
struct Options {
    namespace: i32,
    error: i32,
    protocol: u8,
    /// The kernel sets it to one if the tuple is the connection's reply.
    direction: u8,
    reserved: [u8; 2],
}

/// The true sender of a packet that NAT has dealt with.
#[inline(always)]
pub fn sender(skb: &Skb) -> Option<[u32; 4]> {
    attached(skb).map(|(connection, is_reply)| source(connection, is_reply))
}

/// The mark of such a packet's connection, or zero.
#[inline(always)]
pub fn mark(skb: &Skb) -> u32 {
    attached(skb).map_or(0, |(connection, _)| connection.read(Member::ConnectionMark))
}

/// The packet's connection, and whether the packet is a reply in it.
#[inline(always)]
fn attached(skb: &Skb) -> Option<(Address, bool)> {
    if sight::connection_tuple_bytes() == 0 {
        return None;
    }
    let tracked = load!(skb.pointer(), Connection: u64);
    let connection = Some(tracked & !STATE_BITS).filter(|&address| address != 0)?;
    Some((Address(connection), tracked & STATE_BITS >= FIRST_REPLY_STATE))
}

#[inline(always)]
pub fn can_look_up() -> bool {
    sight::looks_up_connections()
}

/// Looks up the connection of a packet that NAT has not seen yet. The kernel knows only TCP and UDP
/// here.
#[inline(always)]
pub fn look_up(packet: &TcContext, tuple: &Tuple, with_mark: bool) -> Option<Connection> {
    if tuple.source_port == NO_PORT {
        return None;
    }
    let ports = (tuple.source_port << 16 | tuple.destination_port).to_be();
    let ([a, b, c, d], [e, f, g, h]) =
        (tuple.source.map(u32::to_be), tuple.destination.map(u32::to_be));
    // A `struct bpf_sock_tuple`, whose length tells its IP version.
    let (mut key, length) = if tuple.ipv6 {
        ([a, b, c, d, e, f, g, h, ports], 36)
    } else {
        ([a, e, ports, 0, 0, 0, 0, 0, 0], 12)
    };
    let mut options = Options {
        namespace: CURRENT_NAMESPACE,
        error: 0,
        protocol: tuple.protocol as u8,
        direction: 0,
        reserved: [0; 2],
    };
    // SAFETY: the signatures are the kernel's, both buffers are as long as stated, and the
    // connection is released once.
    unsafe {
        let connection =
            kfunc!(ConnectionLookup, fn(Pointer, Pointer, u32, Pointer, u32) -> Pointer)(
                packet.skb.skb.cast(),
                key.as_mut_ptr().cast(),
                length,
                (&raw mut options).cast(),
                size_of::<Options>() as u32,
            );
        if connection.is_null() {
            return None;
        }
        let address = Address::of(connection);
        let mark = if with_mark { address.read(Member::ConnectionMark) } else { 0 };
        let host = source(address, options.direction == 0);
        kfunc!(ConnectionRelease, fn(Pointer))(connection);
        Some(Connection { host, mark })
    }
}

#[inline(always)]
fn source(connection: Address, reply: bool) -> [u32; 4] {
    let skip = if reply { sight::connection_tuple_bytes() } else { 0 };
    let tuple = Address(connection.at(Member::Tuples).0 + u64::from(skip));
    bytemuck::must_cast::<[u64; 2], [u32; 4]>(tuple.read(Member::TupleSource)).map(u32::from_be)
}
