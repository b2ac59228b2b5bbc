//! CAKE's `fwmark`: some bits of the firewall mark number the class, 1 being the lowest.

use crate::config::{ClassSpec, List, MarkMask, Masked, Policy, Preset, Rule};

/// The mark that picks each of `count` classes, with that class's index. A class whose number does
/// not fit the mask has none.
pub fn marks(MarkMask(mask): MarkMask, count: usize) -> impl Iterator<Item = (Masked, usize)> {
    (0..count).filter_map(move |index| {
        let shifted = ((count - index) as u64) << mask.trailing_zeros();
        let value = u32::try_from(shifted).ok().filter(|value| value & !mask == 0)?;
        Some((Masked { value, mask }, index))
    })
}

/// The rules that it stands for, which are tried before all others.
pub fn rules(policy: &Policy, classes: &[ClassSpec]) -> Vec<Rule> {
    let rule = |(mark, index): (Masked, usize)| Rule {
        class: Some(classes[index].name.clone()),
        mark: Some(List(vec![mark])),
        ..Rule::default()
    };
    marks(mask(policy), classes.len()).map(rule).collect()
}

/// `besteffort` sorts no packet, and CAKE's ignores marks too.
pub fn mask(policy: &Policy) -> MarkMask {
    policy.fwmark.filter(|_| policy.preset != Some(Preset::Besteffort)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_masked_and_shifted_mark_counts_from_the_lowest_class() {
        let picks = |mask, count| {
            Vec::from_iter(marks(MarkMask(mask), count).map(|(mark, class)| (mark.value, class)))
        };
        assert_eq!(picks(0xff00, 3), [(0x300, 0), (0x200, 1), (0x100, 2)]);
        assert_eq!(picks(0x5, 4), [(4, 0), (1, 3)]);
        assert_eq!(picks(0x8000_0000, 8), [(0x8000_0000, 7)]);
        assert_eq!(picks(0, 8), []);
    }
}
