//! Finds the first matching rule at a cost that does not grow with their number.
//!
//! For each field a table gives the set of rules that the packet's value allows, one bit to a
//! rule. The lowest bit that every set has is the first match.

use super::tuple::{NO_PORT, NO_PROTOCOL, Tuple};
use crate::Class;
use crate::verifier::{nearby_shared, opaque, settled};
use bytemuck::{Pod, Zeroable};

pub const MAX_RULES: usize = 256;
/// Stands for the DSCP of a packet that is not IP.
pub const NO_DSCP: usize = 64;
/// Stands for the VLAN priority of a packet with no tag.
pub const NO_VLAN: usize = 8;
/// The runs into which a field's ranges may cut its values. 256 ranges make 514 at most.
pub const MAX_RUNS: usize = 640;

const DIGIT_BITS: usize = 7;
const DIGITS: usize = 32_usize.div_ceil(DIGIT_BITS);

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
        Some(base + word.trailing_zeros() as usize)
    }
}

/// A 32-bit field that rules match under a mask, looked up a digit at a time.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct MaskedField {
    used: u64,
    /// All digits' sets for zero, which most marks, priorities and many words of IPv6 addresses are.
    zero: RuleSet,
    digits: [[RuleSet; 1 << DIGIT_BITS]; DIGITS],
}

impl MaskedField {
    /// `patterns` holds each rule's value and mask.
    pub fn fill(&mut self, patterns: &[(u32, u32)]) {
        self.used = patterns.iter().any(|&(_, mask)| mask != 0).into();
        if self.used == 0 {
            return;
        }
        self.zero = RuleSet::of(patterns.len(), |rule| patterns[rule].0 == 0);
        for (place, table) in self.digits.iter_mut().enumerate() {
            for (digit, set) in table.iter_mut().enumerate() {
                *set = RuleSet::of(patterns.len(), |rule| {
                    let (value, mask) = patterns[rule];
                    (Self::digit(value, place) ^ digit) & Self::digit(mask, place) == 0
                });
            }
        }
    }

    #[inline(always)]
    fn digit(value: u32, place: usize) -> usize {
        (value as usize >> (place * DIGIT_BITS)) % (1 << DIGIT_BITS)
    }

    #[inline(always)]
    fn narrow(&self, value: u32, set: &mut RuleSet) {
        let this = nearby_shared(self);
        if this.used == 0 {
            return;
        }
        if value == 0 {
            return set.keep(&this.zero);
        }
        for (place, table) in this.digits.iter().enumerate() {
            set.keep(&table[Self::digit(value, place)]);
        }
    }
}

/// A field that rules match by ranges. Its values are cut into runs that all rules treat alike,
/// and a value's run is found by counting the cuts below it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct RangeField {
    used: u64,
    /// Each word covers 16 values. Its high half counts the cuts before them, and its low half has
    /// a bit for each cut among them.
    cuts: [u32; RANGE_GROUPS],
    runs: [RuleSet; MAX_RUNS],
}

/// Enough for [`NO_PORT`], and even for alignment.
const RANGE_GROUPS: usize = NO_PORT as usize / 16 + 2;

/// The bits set in each byte. BPF has no instruction that counts them.
const ONES: [u8; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] = byte.count_ones() as u8;
        byte += 1;
    }
    table
};

impl RangeField {
    /// `runs` rises from a start of zero to at most [`NO_PORT`], in at most [`MAX_RUNS`] entries.
    pub fn fill(&mut self, runs: &[(u32, RuleSet)]) {
        self.used = (runs.len() > 1).into();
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
        if this.used == 0 {
            return;
        }
        if let Some(allowed) = this.allowed(value) {
            set.keep(allowed);
        }
    }

    #[inline(always)]
    fn narrow_by_either(&self, values: [u32; 2], set: &mut RuleSet) {
        let this = nearby_shared(self);
        if this.used != 0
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
            + usize::from(ONES[reached & 0xff])
            + usize::from(ONES[reached >> 8 & 0xff]);
        self.runs.get(opaque(run))
    }
}

/// The IP version of a packet, as an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Family {
    Other = 0,
    Ipv4,
    Ipv6,
}

/// A packet's fields. One that it lacks has a value that only rules silent on it allow.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Fields {
    pub family: Family,
    pub dscp: usize,
    pub vlan_priority: usize,
    pub size: u32,
    pub mark: u32,
    pub priority: u32,
    pub connection_mark: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct RuleTables {
    pub classes: [Class; MAX_RULES],
    pub family: [RuleSet; 3],
    pub dscp: [RuleSet; NO_DSCP + 1],
    pub vlan_priority: [RuleSet; NO_VLAN + 1],
    pub protocol: [RuleSet; NO_PROTOCOL as usize + 1],
    pub source_port: RangeField,
    pub destination_port: RangeField,
    pub either_port: RangeField,
    pub size: RangeField,
    pub mark: MaskedField,
    pub priority: MaskedField,
    pub connection_mark: MaskedField,
    pub host: [MaskedField; 4],
    pub source: [MaskedField; 4],
    pub destination: [MaskedField; 4],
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
        let mut set = *self.family.get(opaque(fields.family as usize))?;
        set.keep(self.dscp.get(opaque(fields.dscp))?);
        set.keep(self.vlan_priority.get(opaque(fields.vlan_priority))?);
        set.keep(self.protocol.get(opaque(tuple.protocol as usize))?);
        self.size.narrow(fields.size.min(NO_PORT - 1), &mut set);
        self.source_port.narrow(tuple.source_port, &mut set);
        self.destination_port.narrow(tuple.destination_port, &mut set);
        self.mark.narrow(fields.mark, &mut set);
        self.priority.narrow(fields.priority, &mut set);
        self.either_port.narrow_by_either([tuple.source_port, tuple.destination_port], &mut set);
        self.connection_mark.narrow(fields.connection_mark, &mut set);
        self.host[0].narrow(host[0], &mut set);
        self.source[0].narrow(tuple.source[0], &mut set);
        self.destination[0].narrow(tuple.destination[0], &mut set);
        if fields.family == Family::Ipv6 {
            #[expect(clippy::needless_range_loop, reason = "`skip` leaves a bounds check in BPF")]
            for word in 1..4 {
                self.host[word].narrow(host[word], &mut set);
                self.source[word].narrow(tuple.source[word], &mut set);
                self.destination[word].narrow(tuple.destination[word], &mut set);
            }
        }
        Some(self.classes[opaque(set.first()?) % MAX_RULES])
    }
}
