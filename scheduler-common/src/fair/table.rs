//! A set-associative table of flows, or of hosts.

use crate::Nanos;
use crate::counters::{ACCOUNTS, Account};
use crate::verifier::{lesser, mask_if_any, nearby, nearby_shared, opaque};
use bytemuck::Zeroable;

const WAYS: usize = 8;
/// An entry that has seen one packet outranks only those that have long been silent.
const KEEP_NEW: Nanos = Nanos::from_millis(100);
const KEEP_KNOWN: Nanos = Nanos::from_millis(2000);
/// A known entry is never given away this soon after its last packet, whatever storm there is.
const PROTECTION: Nanos = Nanos::from_millis(250);

/// Tells entries apart. It holds the class's account whole, so no two classes ever share an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Zeroable)]
#[repr(transparent)]
pub struct Key(u32);

impl Key {
    const IN_USE: u32 = ACCOUNTS as u32;

    #[inline(always)]
    pub(super) fn new(hash: u32, account: Account) -> Self {
        Self(hash & !(Self::IN_USE - 1) | Self::IN_USE | account.index() as u32)
    }

    pub(super) fn account(self) -> Option<Account> {
        (self.0 != 0).then(|| Account::new(self.0 as usize))
    }

    /// Well mixed, and the same for all packets of a flow.
    #[inline(always)]
    pub(super) fn bucket(self) -> u16 {
        (self.0 >> 16) as u16
    }
}

/// What flows and hosts have in common: each takes turns in a [`super::round::Round`].
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Entry<T> {
    pub next: u16,
    pub previous: u16,
    /// The bytes that it may still send in its turn.
    pub deficit: i32,
    /// The reading of its class's clock from which on it has sent no more than its share.
    pub paid_at: u64,
    /// Of the idle entries in a set, the one for which this is earliest is given away first.
    keep_until: Nanos,
    pub sent_bytes: u64,
    /// How many of its packets wait in the round. Light ones wait elsewhere.
    pub queued: u32,
    pub own: T,
}

impl<T> Entry<T> {
    /// Notes that another packet has come for it.
    #[inline(always)]
    pub fn keep(&mut self, now: Nanos) {
        self.keep_until = now + KEEP_KNOWN;
    }
}

/// `N` is a power of two. The first `RESERVED` entries, whole sets, are found by number alone.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Table<T, const N: usize, const RESERVED: usize> {
    keys: [Key; N],
    entries: [Entry<T>; N],
}

impl<T: Zeroable, const N: usize, const RESERVED: usize> Table<T, N, RESERVED> {
    #[inline(always)]
    pub fn get(&self, id: u16) -> &Entry<T> {
        nearby_shared(&self.entries[usize::from(id) % N])
    }

    #[inline(always)]
    pub fn get_mut(&mut self, id: u16) -> &mut Entry<T> {
        nearby(&mut self.entries[usize::from(id) % N])
    }

    #[inline(always)]
    pub fn key(&self, id: u16) -> Key {
        self.keys[usize::from(id) % N]
    }

    #[inline(always)]
    fn first_of_set(key: Key) -> usize {
        let set = (usize::from(key.bucket()) * ((N - RESERVED) / WAYS)) >> u16::BITS;
        opaque(set + RESERVED / WAYS) % (N / WAYS) * WAYS
    }

    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<u16> {
        let first = Self::first_of_set(key);
        let set = nearby_shared(self.keys.get(first..)?.first_chunk::<WAYS>()?);
        set.iter().position(|&known| known == key).map(|way| (first + way) as u16)
    }

    /// Gives `key` a blank entry, unless all of its set are busy or protected.
    #[inline(never)]
    pub fn claim(&mut self, key: Key, quantum: i32, now: Nanos) -> Option<u16> {
        let first = Self::first_of_set(key);
        const BUSY: u64 = 1 << 62;
        // The way rides in the low bits of the time, so one minimum finds both.
        let unprotected = (now + KEEP_KNOWN).since(PROTECTION).0 * WAYS as u64;
        let rank = |way: usize| {
            let entry = self.get((first + way) as u16);
            entry.keep_until.0 * WAYS as u64 + way as u64 + (mask_if_any(entry.queued) & BUSY)
        };
        let best = (0..WAYS).map(rank).fold(BUSY, lesser);
        if best >= unprotected {
            return None;
        }
        let id = opaque(first + best as usize % WAYS) % N;
        self.keys[id] = key;
        let entry = self.get_mut(id as u16);
        bytemuck::write_zeroes(entry);
        (entry.deficit, entry.keep_until) = (quantum, now + KEEP_NEW);
        Some(id as u16)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It has one set beside the reserved one.
    type OneSet = Table<(), 16, 8>;

    fn key(number: u32) -> Key {
        Key::new(number << 8, Account::new(3))
    }

    fn at(millis: u64) -> Nanos {
        Nanos::from_millis(10_000 + millis)
    }

    /// Each entry has had two packets, a millisecond after the entry before.
    fn full() -> (OneSet, Vec<u16>) {
        let mut table = OneSet::zeroed();
        let ids = (0..8).map(|number| {
            let id = table.claim(key(number), 1500, at(number.into())).unwrap();
            table.get_mut(id).keep(at(number.into()));
            id
        });
        let ids = ids.collect();
        (table, ids)
    }

    #[test]
    fn a_known_entry_is_safe_for_a_quarter_of_a_second_and_for_as_long_as_it_has_packets() {
        let (mut table, ids) = full();
        assert_eq!(table.claim(key(8), 1500, at(250)), None);
        table.get_mut(ids[0]).queued = 1;
        assert_eq!(table.claim(key(8), 1500, at(252)), Some(ids[1]));
        assert_eq!([0, 1, 8].map(|it| table.find(key(it))), [Some(ids[0]), None, Some(ids[1])]);
    }

    #[test]
    fn a_storm_reuses_its_own_entry_and_not_those_of_flows_that_sent_lately() {
        let (mut table, ids) = full();
        assert!((8..50).all(|number| table.claim(key(number), 1500, at(1800)) == Some(ids[0])));
        assert_eq!(table.claim(key(50), 1500, at(1950)), Some(ids[0]));
        assert_eq!(table.claim(key(51), 1500, at(1950)), Some(ids[1]));
    }

    #[test]
    fn no_two_classes_share_a_key_and_none_is_an_empty_entrys() {
        for (hash, account) in [0, u32::MAX].into_iter().zip([ACCOUNTS - 1, 0]).chain([(0, 0)]) {
            assert_eq!(
                Key::new(hash, Account::new(account)).account(),
                Some(Account::new(account))
            );
        }
    }

    #[test]
    fn keys_spread_over_every_set_but_the_reserved_ones() {
        let first = |hash: u32| Table::<(), 64, 16>::first_of_set(Key::new(hash, Account::new(0)));
        let sets = (0..6).map(|sixth| first(sixth * (u32::MAX / 6) + (1 << 20)));
        assert_eq!(sets.collect::<Vec<_>>(), [16, 24, 32, 40, 48, 56]);
    }
}
