//! The FSB paper's worst-case delay. It assumes that the higher buffers are full, so it is no bound.

/// How many packet times a place in buffer `class` adds.
fn cost(class: usize, m: u32) -> f64 {
    1.0 + class as f64 * f64::from(m)
}

/// Each class's nominal delay, in packet times.
pub fn delays(thresholds: &[u32], m: u32) -> Vec<f64> {
    let (mut above, mut delay) = (0, 0.0);
    let next = |(class, &threshold): (usize, &u32)| {
        delay += f64::from(threshold - above) * cost(class, m);
        above = threshold;
        delay
    };
    thresholds.iter().enumerate().map(next).collect()
}

/// The thresholds with these nominal delays, in packet times. Only the running sum is rounded.
pub fn thresholds(delays: &[f64], m: u32) -> Vec<f64> {
    let (mut above, mut threshold) = (0.0, 0.0);
    let next = |(class, &delay): (usize, &f64)| {
        threshold += (delay - above) / cost(class, m);
        above = delay;
        // A sum that should be whole may fall a rounding error short.
        (threshold + 1e-9).floor()
    };
    delays.iter().enumerate().map(next).collect()
}
