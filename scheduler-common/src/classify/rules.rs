//! Finds the first matching rule at a cost that does not grow with their number.
//!
//! For each field a table gives the set of rules that the packet's value allows, one bit to a
//! rule. The lowest bit that every set has is the first match.

use super::frame::Metadata;
use super::tuple::{NO_PORT, NO_PROTOCOL, Tuple};
use crate::Class;
use crate::verifier::opaque;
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
            *word &= other;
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
    digits: [[RuleSet; 1 << DIGIT_BITS]; DIGITS],
}

impl MaskedField {
    /// `patterns` holds each rule's value and mask.
    pub fn fill(&mut self, patterns: &[(u32, u32)]) {
        self.used = patterns.iter().any(|&(_, mask)| mask != 0).into();
        if self.used == 0 {
            return;
        }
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
        if self.used != 0 {
            for (place, table) in self.digits.iter().enumerate() {
                set.keep(&table[Self::digit(value, place)]);
            }
        }
    }
}

/// A field that rules match by ranges. Its values are cut into runs that all rules treat alike.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct RangeField {
    used: u64,
    /// Where each run starts, padded with `u32::MAX` to the length that the search needs.
    starts: [u32; MAX_RUNS.next_power_of_two()],
    runs: [RuleSet; MAX_RUNS],
}

impl RangeField {
    /// `runs` rises from a start of zero, and has at most [`MAX_RUNS`] entries.
    pub fn fill(&mut self, runs: &[(u32, RuleSet)]) {
        self.used = (runs.len() > 1).into();
        self.starts.fill(u32::MAX);
        for (run, &(start, set)) in runs.iter().enumerate() {
            (self.starts[run], self.runs[run]) = (start, set);
        }
    }

    #[inline(always)]
    fn narrow(&self, value: u32, set: &mut RuleSet) {
        if self.used == 0 {
            return;
        }
        // A binary search without branches, so that the verifier sees one path and not 1,024.
        let mut run = 0;
        for bit in (0..self.starts.len().ilog2()).rev() {
            let start = self.starts[run + (1 << bit)];
            let reached =
                opaque((start as usize).wrapping_sub(value as usize + 1)) >> (usize::BITS - 1);
            run += reached << bit;
        }
        if let Some(allowed) = self.runs.get(opaque(run)) {
            set.keep(allowed);
        }
    }
}

/// The IP version of a packet, as an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Other,
    Ipv4,
    Ipv6,
}

/// A packet's fields. One that it lacks has a value that only rules silent on it allow.
pub(super) struct Fields {
    pub family: Family,
    pub dscp: usize,
    pub vlan_priority: usize,
    pub size: u32,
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
    pub size: RangeField,
    pub mark: MaskedField,
    pub priority: MaskedField,
    pub source: [MaskedField; 4],
    pub destination: [MaskedField; 4],
}

impl RuleTables {
    #[inline(always)]
    pub(super) fn first_match(
        &self,
        fields: &Fields,
        tuple: &Tuple,
        packet: &impl Metadata,
    ) -> Option<Class> {
        let mut set = self.family[fields.family as usize];
        set.keep(self.dscp.get(opaque(fields.dscp))?);
        set.keep(self.vlan_priority.get(opaque(fields.vlan_priority))?);
        set.keep(self.protocol.get(opaque(tuple.protocol as usize))?);
        self.size.narrow(fields.size.min(NO_PORT - 1), &mut set);
        self.source_port.narrow(tuple.source_port, &mut set);
        self.destination_port.narrow(tuple.destination_port, &mut set);
        self.mark.narrow(packet.mark(), &mut set);
        self.priority.narrow(packet.priority(), &mut set);
        for word in 0..4 {
            if word == 1 && fields.family != Family::Ipv6 {
                break;
            }
            self.source[word].narrow(tuple.source[word], &mut set);
            self.destination[word].narrow(tuple.destination[word], &mut set);
        }
        Some(self.classes[opaque(set.first()?) % MAX_RULES])
    }
}
