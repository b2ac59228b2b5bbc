//! How the hook tells the qdisc what conntrack knows of an incoming packet.
//!
//! The packet has room for 32 bits, which is an IPv4 address. Anything more waits in a table, and
//! the packet carries a digest of it.

use super::Word;
use crate::hash::mix;
use bytemuck::Zeroable;

const SLOTS: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Connection {
    /// The machine on our side of the link, by its address behind NAT.
    pub host: [u32; 4],
    pub mark: u32,
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Connections([[Word; 3]; SLOTS]);

impl Connections {
    /// What a packet carries when conntrack does not know it.
    pub const NONE: u32 = 0;

    /// Returns what the packet is to carry. Unless `whole`, that is an IPv4 host and no mark.
    #[inline(always)]
    pub fn send(&self, connection: &Connection, whole: bool) -> u32 {
        let ([a, b, c, d], mark) = (connection.host, connection.mark);
        if !whole {
            return a;
        }
        let slot = &self.0[connection.digest() as usize % SLOTS];
        slot[0].set(u64::from(a) << 32 | u64::from(b));
        slot[1].set(u64::from(c) << 32 | u64::from(d));
        slot[2].set(mark.into());
        connection.digest()
    }

    /// `None` if the packet carries nothing, or another processor has just reused the slot.
    #[inline(always)]
    pub fn receive(&self, carried: u32, whole: bool) -> Option<Connection> {
        if carried == Self::NONE {
            return None;
        }
        if !whole {
            return Some(Connection { host: [carried, 0, 0, 0], mark: 0 });
        }
        let [high, low, mark] = self.0[carried as usize % SLOTS].each_ref().map(Word::get);
        let host = [(high >> 32) as u32, high as u32, (low >> 32) as u32, low as u32];
        Some(Connection { host, mark: mark as u32 }).filter(|found| found.digest() == carried)
    }
}

impl Connection {
    #[inline(always)]
    fn digest(&self) -> u32 {
        let [a, b, c, d] = self.host;
        (mix(mix(mix(0, a, b), c, d), 0, self.mark) >> 32) as u32
    }
}
