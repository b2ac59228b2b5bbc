//! Says where the diffusion estimate of overflow should not be trusted.

use super::overflow::{NestedQueue, Variability};

/// With no exact value to compare, a queue this far from full, or this short, is suspect.
const LIGHT_LOAD: f64 = 0.85;
const SHORT_QUEUE: u32 = 10;

/// `exact` has an entry for each queue.
pub fn diffusion_warnings(queues: &[NestedQueue], exact: &[Option<f64>]) -> Vec<String> {
    let classes = |applies: &dyn Fn(&NestedQueue, Option<f64>) -> bool| {
        let found = (0..queues.len()).filter(|&class| applies(&queues[class], exact[class]));
        let names: Vec<_> = found.map(|class| class.to_string()).collect();
        let noun = if names.len() == 1 { "class" } else { "classes" };
        (!names.is_empty()).then(|| format!("{noun} {}", names.join(", ")))
    };
    let poor = classes(&|queue, exact| match (exact, queue.diffusion(Variability::LongRun)) {
        (Some(exact), estimate) => estimate > 2.0 * exact || exact > 2.0 * estimate,
        (None, _) => queue.effective_load() < LIGHT_LOAD || queue.capacity < SHORT_QUEUE,
    });
    let overloaded = classes(&|queue, _| queue.effective_load() > 1.0 + 1e-9);
    let poor = poor.map(|classes| {
        format!(
            "the diffusion estimate is poor for {classes}: at light load or in a short queue it \
             can be out by orders of magnitude; go by the exact value, or by `fsb simulate`"
        )
    });
    let overloaded = overloaded.map(|classes| {
        format!(
            "the load is unstable for {classes}: with the classes above and promotions from below \
             it is more than the link can send, so no threshold ends the overflows; \
             lower the loads, or raise m"
        )
    });
    poor.into_iter().chain(overloaded).collect()
}
