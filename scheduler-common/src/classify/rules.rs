//! Finds the first matching rule at a cost that does not grow with their number.
//!
//! For each field a table gives the set of rules that the packet's value allows, one bit to a
//! rule. The lowest bit that every set has is the first match.

use super::tuple::{NO_PORT, NO_PROTOCOL, Tuple};
use crate::Class;
use crate::verifier::{nearby_shared, opaque, settled};
use bytemuck::{Pod, Zeroable};
use core::array::from_ref;

pub const MAX_RULES: usize = 256;
/// One lookup serves for the IP version and the DSCP. IPv4's 64 code points come first, and then
/// IPv6's from here.
pub(super) const FIRST_OF_IPV6: usize = 64;
/// This follows them, for a packet that is not IP.
pub(super) const NOT_IP: usize = 2 * FIRST_OF_IPV6;
/// Stands for the VLAN priority of a packet with no tag.
pub const NO_VLAN: usize = 8;
/// The runs into which a field's ranges may cut its values. 256 ranges make 514 at most.
pub const MAX_RUNS: usize = 640;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct RuleSet([u64; MAX_RULES / 64]);

impl RuleSet {
    /// The rules among the first `count` that `allows`.
    pub fn of(count: usize, allows: impl Fn(usize) -> bool) -> Self {
        let mut set = Self::default();
        for rule in (0..count).filter(|&rule| allows(rule)) {
            set.0[rule / 64] |= 1 << (rule % 64);
        }
        set
    }

    #[inline(always)]
    fn keep(&mut self, other: &Self) {
        for (word, other) in self.0.iter_mut().zip(&other.0) {
            *word = settled(*word & other);
        }
    }

    #[inline(always)]
    fn first(&self) -> Option<usize> {
        let [a, b, c, d] = self.0;
        let (base, word) = match () {
            () if a != 0 => (0, a),
            () if b != 0 => (64, b),
            () if c != 0 => (128, c),
            () if d != 0 => (192, d),
            () => return None,
        };
        Some(base + lowest_bit(word))
    }
}

/// As `trailing_zeros`, which BPF lacks. Each shift of a de Bruijn sequence starts differently.
#[inline(always)]
fn lowest_bit(word: u64) -> usize {
    const SEQUENCE: u64 = 0x0218_a392_cd3d_5dbf;
    const SHIFTS: [u8; 64] = {
        let (mut table, mut shift) = ([0; 64], 0);
        while shift < 64 {
            table[(SEQUENCE << shift >> 58) as usize] = shift;
            shift += 1;
        }
        table
    };
    let start = settled(word & word.wrapping_neg()).wrapping_mul(SEQUENCE) >> 58;
    SHIFTS[start as usize].into()
}

/// The rules that name a field. Its lookup is spared once all of these have failed on others.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Users {
    any: u64,
    rules: RuleSet,
}

impl Users {
    fn new(rules: RuleSet) -> Self {
        Self { any: (rules != RuleSet::default()).into(), rules }
    }

    #[inline(always)]
    fn are_among(&self, set: &RuleSet) -> bool {
        let words = set.0.iter().zip(&self.rules.0);
        self.any != 0 && words.fold(0, |common, (a, b)| settled(common | a & b)) != 0
    }
}

/// A field of `WORDS` 32-bit words that rules match under a mask.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct MaskedField<const WORDS: usize> {
    users: Users,
    words: [MaskedWord; WORDS],
}

impl<const WORDS: usize> MaskedField<WORDS> {
    /// `words` holds, for each word, each rule's value and mask.
    pub fn fill(&mut self, words: [&[(u32, u32)]; WORDS]) {
        let names = |rule: usize| words.iter().any(|patterns| patterns[rule].1 != 0);
        self.users = Users::new(RuleSet::of(words[0].len(), names));
        self.words.iter_mut().zip(words).for_each(|(word, patterns)| word.fill(patterns));
    }

    /// Words after the first count only if `is_long`.
    #[inline(always)]
    fn narrow(&self, value: &[u32; WORDS], is_long: impl Fn() -> bool, set: &mut RuleSet) {
        let this = nearby_shared(self);
        if !this.users.are_among(set) {
            return;
        }
        this.words[0].narrow(&value[0], set);
        if WORDS > 1 && is_long() {
            #[expect(clippy::needless_range_loop, reason = "`skip` leaves a bounds check in BPF")]
            for word in 1..WORDS {
                this.words[word].narrow(&value[word], set);
            }
        }
    }
}

/// One word of a [`MaskedField`], looked up a byte at a time.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct MaskedWord {
    used: u64,
    /// All bytes' sets for zero, which most marks, priorities and many words of IPv6 addresses are.
    zero: RuleSet,
    bytes: [[RuleSet; 256]; 4],
}

impl MaskedWord {
    fn fill(&mut self, patterns: &[(u32, u32)]) {
        self.used = patterns.iter().any(|&(_, mask)| mask != 0).into();
        if self.used == 0 {
            return;
        }
        self.zero = RuleSet::of(patterns.len(), |rule| patterns[rule].0 == 0);
        for (place, table) in self.bytes.iter_mut().enumerate() {
            for (byte, set) in (0..=u8::MAX).zip(table) {
                *set = RuleSet::of(patterns.len(), |rule| {
                    let (value, mask) = patterns[rule];
                    (value.to_ne_bytes()[place] ^ byte) & mask.to_ne_bytes()[place] == 0
                });
            }
        }
    }

    #[inline(always)]
    fn narrow(&self, value: &u32, set: &mut RuleSet) {
        let this = nearby_shared(self);
        if this.used == 0 {
            return;
        }
        if *value == 0 {
            return set.keep(&this.zero);
        }
        for (table, &byte) in this.bytes.iter().zip(bytemuck::bytes_of(value)) {
            set.keep(&table[usize::from(byte)]);
        }
    }
}

/// A field that rules match by ranges. Its values are cut into runs that all rules treat alike,
/// and a value's run is found by counting the cuts below it.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct RangeField {
    users: Users,
    /// The bits set in each byte. BPF cannot count them, and reaches a table here the fastest.
    ones: [u8; 256],
    /// Each word covers 16 values. Its high half counts the cuts before them, and its low half has
    /// a bit for each cut among them.
    cuts: [u32; RANGE_GROUPS],
    runs: [RuleSet; MAX_RUNS],
}

/// Enough for [`NO_PORT`], and even for alignment.
const RANGE_GROUPS: usize = NO_PORT as usize / 16 + 2;

impl RangeField {
    /// `users` are the rules that name the field. `runs` rises from a start of zero to at most
    /// [`NO_PORT`], in at most [`MAX_RUNS`] entries.
    pub fn fill(&mut self, users: RuleSet, runs: &[(u32, RuleSet)]) {
        self.users = Users::new(users);
        self.ones = core::array::from_fn(|byte| byte.count_ones() as u8);
        self.cuts.fill(0);
        for (run, &(start, set)) in runs.iter().enumerate() {
            self.runs[run] = set;
            self.cuts[start as usize / 16] |= u32::from(run != 0) << (start % 16);
        }
        let mut before = 0;
        for group in &mut self.cuts {
            (*group, before) = (before << 16 | *group, before + group.count_ones());
        }
    }

    #[inline(always)]
    fn narrow(&self, value: u32, set: &mut RuleSet) {
        let this = nearby_shared(self);
        if this.users.are_among(set)
            && let Some(allowed) = this.allowed(value)
        {
            set.keep(allowed);
        }
    }

    #[inline(always)]
    fn narrow_by_either(&self, values: [u32; 2], set: &mut RuleSet) {
        let this = nearby_shared(self);
        if this.users.are_among(set)
            && let Some(first) = this.allowed(values[0])
            && let Some(second) = this.allowed(values[1])
        {
            set.keep(&RuleSet(core::array::from_fn(|word| first.0[word] | second.0[word])));
        }
    }

    #[inline(always)]
    fn allowed(&self, value: u32) -> Option<&RuleSet> {
        let group = *self.cuts.get(opaque(value as usize / 16))?;
        let reached = (group << (15 - value % 16)) as usize;
        let run = group as usize / (1 << 16)
            + usize::from(self.ones[reached & 0xff])
            + usize::from(self.ones[reached >> 8 & 0xff]);
        self.runs.get(opaque(run))
    }
}

/// The IP version of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Ipv4,
    Ipv6,
}

/// What an index of [`RuleTables::family_and_dscp`] stands for. `None` for a packet that is not IP.
pub fn family_and_dscp(index: usize) -> Option<(Family, u8)> {
    let family = if index < FIRST_OF_IPV6 { Family::Ipv4 } else { Family::Ipv6 };
    (index < NOT_IP).then_some((family, (index % FIRST_OF_IPV6) as u8))
}

/// A packet's fields. One that it lacks has a value that only rules silent on it allow.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Fields {
    pub family_and_dscp: usize,
    pub vlan_priority: usize,
    pub size: u32,
    pub mark: u32,
    pub priority: u32,
    pub connection_mark: u32,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct RuleTables {
    pub classes: [Class; MAX_RULES],
    pub family_and_dscp: [RuleSet; NOT_IP + 1],
    pub vlan_priority: [RuleSet; NO_VLAN + 1],
    pub protocol: [RuleSet; NO_PROTOCOL as usize + 1],
    pub source_port: RangeField,
    pub destination_port: RangeField,
    pub either_port: RangeField,
    pub size: RangeField,
    pub mark: MaskedField<1>,
    pub priority: MaskedField<1>,
    pub connection_mark: MaskedField<1>,
    pub host: MaskedField<4>,
    pub source: MaskedField<4>,
    pub destination: MaskedField<4>,
}

impl RuleTables {
    /// A function of its own, so that it has all ten of BPF's registers.
    #[inline(never)]
    pub(super) fn first_match(
        &self,
        fields: &Fields,
        tuple: &Tuple,
        host: &[u32; 4],
    ) -> Option<Class> {
        let mut set = *self.family_and_dscp.get(opaque(fields.family_and_dscp))?;
        set.keep(self.vlan_priority.get(opaque(fields.vlan_priority))?);
        set.keep(self.protocol.get(opaque(tuple.protocol as usize))?);
        self.destination_port.narrow(tuple.destination_port, &mut set);
        self.source_port.narrow(tuple.source_port, &mut set);
        self.either_port.narrow_by_either([tuple.source_port, tuple.destination_port], &mut set);
        self.size.narrow(fields.size.min(NO_PORT - 1), &mut set);
        let is_ipv6 = || tuple.ipv6;
        self.mark.narrow(from_ref(&fields.mark), is_ipv6, &mut set);
        self.priority.narrow(from_ref(&fields.priority), is_ipv6, &mut set);
        self.connection_mark.narrow(from_ref(&fields.connection_mark), is_ipv6, &mut set);
        self.host.narrow(host, is_ipv6, &mut set);
        self.source.narrow(&tuple.source, is_ipv6, &mut set);
        self.destination.narrow(&tuple.destination, is_ipv6, &mut set);
        Some(self.classes[opaque(set.first()?) % MAX_RULES])
    }
}
