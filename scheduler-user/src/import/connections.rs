//! Rules in place of the `connmark` and `ctinfo` actions.
//!
//! People use those to copy a connection's mark to its packets, as a mark or a DSCP, just before CAKE
//! sorts them. fsb's rules can read the connection's mark themselves.

use crate::config::{List, Masked, Mistake, Policy, Rule};
use crate::kernel::netlink::Restored;
use crate::schedule::{LinkFacts, Schedule, fwmark};
use scheduler_common::layout::Direction;

/// Each takes up to 64 of the 256 rules.
const MOST_STATE_BITS: u32 = 3;

/// Returns a sentence for each thing that does not carry over.
pub fn add_rules(
    policy: &mut Policy,
    restored: &[Restored],
    direction: Direction,
) -> Result<Vec<String>, Mistake> {
    let Schedule { names, settings, .. } = Schedule::new(policy, &LinkFacts::default(), direction)?;
    let (mut rules, mut losses) = (Vec::new(), Vec::new());
    let mut add = |class: usize, marks: Vec<Masked>| {
        let rule = |marks| Rule {
            class: Some(names[class].clone()),
            connmark: Some(List(marks)),
            ..Rule::default()
        };
        rules.extend((!marks.is_empty()).then(|| rule(marks)));
    };

    let copied = restored.iter().map(|it| it.mark).rfind(|&mask| mask != 0);
    match (policy.fwmark, copied) {
        (Some(mask), Some(copied)) => {
            for (Masked { value, mask }, class) in fwmark::marks(mask, names.len()) {
                let mark = (value & !copied == 0).then_some(Masked { value, mask: mask & copied });
                add(class, Vec::from_iter(mark));
            }
            policy.fwmark = None;
        }
        (Some(_), None) if direction == Direction::INGRESS => losses.push(
            "`fwmark` will sort nothing, as incoming packets have no mark yet; \
             rules on `connmark` read their connection's"
                .into(),
        ),
        _ => {}
    }

    if let Some(&Restored { dscp, state, .. }) = restored.iter().rfind(|it| it.dscp != 0) {
        let shift = dscp.trailing_zeros();
        if dscp >> shift != 0x3f || state.count_ones() > MOST_STATE_BITS {
            losses.push(format!(
                "`ctinfo dscp {dscp:#x} {state:#x}` does not carry over; write rules on `connmark`"
            ));
        } else {
            let bits = (0..32).map(|bit| 1 << bit).filter(|bit| state & bit != 0);
            let conditions = Vec::from_iter(bits.chain((state == 0).then_some(0)));
            let default = settings.default_class.index();
            for class in (0..names.len()).filter(|&class| class != default) {
                let code_points =
                    (0..64).filter(|&it| settings.by_dscp[it as usize].index() == class);
                let marks = |code_point: u32| {
                    let mark =
                        move |&bit| Masked { value: code_point << shift | bit, mask: dscp | bit };
                    conditions.iter().map(mark)
                };
                add(class, code_points.flat_map(marks).collect());
            }
            add(default, conditions.iter().map(|&bit| Masked { value: bit, mask: bit }).collect());
            losses.push(
                "`ctinfo` becomes rules on `connmark`, which sort packets as it did, \
                 but write no DSCP into them"
                    .into(),
            );
        }
    }
    policy.rules = (!rules.is_empty()).then_some(rules);
    Ok(losses)
}
