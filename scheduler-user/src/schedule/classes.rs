//! Chooses a policy's classes, and checks what they say of each other.

use super::presets;
use crate::config::{ClassSpec, Mistake, Policy, Preset, Switch};
use scheduler_common::settings::FlowMode;
use scheduler_common::{Class, MAX_CLASSES};

const MAX_NAME: usize = 64;

/// The listed classes or a preset's, with the policy's `thresholds` written into them.
pub fn choose(policy: &Policy) -> Result<Vec<ClassSpec>, Mistake> {
    let stated = policy.thresholds.as_ref().map(|list| &list.0);
    if let Some(count) = stated.map(Vec::len).filter(|count| !(1..=MAX_CLASSES).contains(count)) {
        let message =
            format!("there are {count} thresholds; give 1 to {MAX_CLASSES}, one for each class");
        return Err(Mistake::new(message).under("thresholds"));
    }
    let mut classes = match (&policy.classes, policy.preset, stated) {
        (Some(_), Some(_), _) => {
            return Err(Mistake::new("both `preset` and `classes` are given; keep one of them")
                .under("preset"));
        }
        (Some(classes), ..) => classes.clone(),
        (None, None, Some(stated)) => presets::classes_for(stated.len()),
        (None, preset, _) => presets::classes(preset.unwrap_or(Preset::Diffserv4)),
    };
    if policy.classes.is_none() && policy.flow_mode() != FlowMode::Fair {
        presets::drop_overflows(&mut classes);
    }
    if !(1..=MAX_CLASSES).contains(&classes.len()) {
        let message = format!("there are {} classes; list 1 to {MAX_CLASSES}", classes.len());
        return Err(Mistake::new(message).under("classes"));
    }
    check_names(&classes)?;
    if let Some(stated) = stated {
        if stated.len() != classes.len() {
            let names: Vec<_> = classes.iter().map(|class| class.name.as_str()).collect();
            let message = format!(
                "there are {} thresholds for {} classes ({}); give one for each, or choose other classes",
                stated.len(),
                names.len(),
                names.join(", ")
            );
            return Err(Mistake::new(message).under("thresholds"));
        }
        for (class, &threshold) in classes.iter_mut().zip(stated) {
            (class.threshold, class.delay) = (Some(threshold), None);
        }
    }
    Ok(classes)
}

fn check_names(classes: &[ClassSpec]) -> Result<(), Mistake> {
    for (index, ClassSpec { name, .. }) in classes.iter().enumerate() {
        let problem = if name.trim().is_empty() || name.chars().count() > MAX_NAME {
            format!("a class's name must have 1 to {MAX_NAME} characters")
        } else if classes[..index].iter().any(|earlier| earlier.name == *name) {
            format!("two classes are named `{name}`; rename one")
        } else {
            continue;
        };
        return Err(Mistake::in_class(index, "name", problem));
    }
    Ok(())
}

/// The class marked `default`, or else the last.
pub fn default(classes: &[ClassSpec]) -> Result<Class, Mistake> {
    let mut marked = (0..classes.len()).filter(|&index| classes[index].default == Some(Switch::On));
    match (marked.next(), marked.next()) {
        (Some(first), Some(second)) => {
            let (a, b) = (&classes[first].name, &classes[second].name);
            Err(Mistake::in_class(
                second,
                "default",
                format!("both {a} and {b} are the default class; keep one"),
            ))
        }
        (first, _) => Ok(Class::new(first.unwrap_or(classes.len() - 1))),
    }
}

pub fn by_dscp(classes: &[ClassSpec], default: Class) -> Result<[Class; 64], Mistake> {
    let mut owners = [None; 64];
    for (index, class) in classes.iter().enumerate() {
        for dscp in class.dscp.iter().flat_map(|list| &list.0) {
            if let Some(owner) =
                owners[usize::from(dscp.0)].replace(index).filter(|&owner| owner != index)
            {
                let message = format!(
                    "DSCP {dscp} is in both {} and {}; keep it in one",
                    classes[owner].name, class.name
                );
                return Err(Mistake::in_class(index, "dscp", message));
            }
        }
    }
    Ok(owners.map(|owner| owner.map_or(default, Class::new)))
}

/// n_i for each class: its own `price`, or m·i. The bound's proof needs them never to fall.
pub fn prices(classes: &[ClassSpec], m: u32) -> Result<Vec<u64>, Mistake> {
    let mut prices: Vec<u64> = Vec::new();
    for (index, class) in classes.iter().enumerate() {
        if index == 0 && class.price.is_some() {
            let message = format!(
                "{} is the highest class and is never promoted; remove its price",
                class.name
            );
            return Err(Mistake::in_class(0, "price", message));
        }
        let price = u64::from(class.price.map_or(m * index as u32, |price| price.0));
        if let Some(&before) = prices.last().filter(|&&before| price < before) {
            let message = format!(
                "prices must not fall, but {} has {price} after {}'s {before}; give it a price of {before} or more",
                class.name,
                classes[index - 1].name
            );
            return Err(Mistake::in_class(index, "price", message));
        }
        prices.push(price);
    }
    Ok(prices)
}
