//! How much a delay scatters by itself.

use super::Seconds;

/// The samples that the mean looks back over.
const MEMORY: u32 = 48;

/// The mean of how far each sample lies outside its two neighbours. A queue that fills or drains
/// moves the delay one way for several samples, and so adds next to nothing.
#[derive(Clone, Copy, Default)]
pub struct Jitter {
    earlier: [Seconds; 2],
    count: u32,
    mean: Seconds,
}

impl Jitter {
    pub fn add(&mut self, delay: Seconds) {
        let [before, middle] = self.earlier;
        self.earlier = [middle, delay];
        self.count = (self.count + 1).min(MEMORY);
        if self.count > 2 {
            let outside = (middle - middle.clamp(before.min(delay), before.max(delay))).abs();
            // The top of one large queue must not pass for noise.
            let counted = outside.min(4.0 * self.mean + 0.002);
            self.mean += (counted - self.mean) / f64::from(self.count.max(6) - 2);
        }
    }

    pub fn mean(&self) -> Seconds {
        self.mean
    }
}
