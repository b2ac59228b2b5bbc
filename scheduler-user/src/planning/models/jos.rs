//! The whole delay distribution of `jos`, from its generating functions.

use super::bisect;
use super::slotted::{TwoClasses, content};
use num_complex::Complex64;
use std::f64::consts::{PI, TAU};

/// Beyond any singularity that a load within its range can have.
const FAR: f64 = 1e30;

/// What shapes the tail of class 0's delay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Regime {
    /// A pole: the tail is geometric.
    Geometric,
    /// The pole meets the branch point.
    Transition,
    /// A branch point.
    NonGeometric,
}

#[derive(Clone, Copy, Debug)]
pub struct Tail {
    pub regime: Regime,
    pub singularity: f64,
    pub coefficient: f64,
}

impl Tail {
    pub fn power(&self) -> f64 {
        match self.regime {
            Regime::Geometric => 0.0,
            Regime::Transition => -0.5,
            Regime::NonGeometric => -1.5,
        }
    }

    /// What P[delay = `slots`] tends to.
    pub fn at(&self, slots: usize) -> f64 {
        self.coefficient
            * (slots as f64).powf(self.power())
            * self.singularity.powi(-(slots as i32))
    }
}

pub struct Jos(pub TwoClasses);

impl Jos {
    /// The mean packets in each buffer at the start of a slot.
    pub fn contents(&self) -> [f64; 2] {
        // The low queue loses a packet in every slot, by service or by a jump.
        let low = content(self.0.law, self.0.low);
        [content(self.0.law, self.0.total()) - low, low]
    }

    /// The variance, by Cauchy's formula for the second derivative at 1.
    pub fn variance(&self, class: usize) -> f64 {
        let radius = ((self.radius(class) - 1.0) / 2.0).min(0.5);
        let second = 2.0 * coefficient(&self.around(class, 1.0, radius, 64), radius, 2);
        let mean = self.0.jos()[class];
        (second + mean - mean * mean).max(0.0)
    }

    /// P[delay = n] for n from 1 to `longest`. The circle runs just inside the nearest
    /// singularity, so that the far tail is as exact as the head.
    pub fn distribution(&self, class: usize, longest: usize) -> Vec<f64> {
        let length = longest.max(64);
        let radius = self.radius(class) * (-4.0 / length as f64).exp();
        let values = self.around(class, 0.0, radius, 8 * length);
        (1..=longest).map(|n| coefficient(&values, radius, n).clamp(0.0, 1.0)).collect()
    }

    pub fn tail(&self) -> Tail {
        let TwoClasses { law, high, low } = self.0;
        let scale = (1.0 - self.0.total()) / high;
        let (pole, slope) = pole(&self.0);
        if low * slope < 1.0 - 1e-6 {
            let coefficient = scale * (pole - 1.0) / (high * slope / (1.0 - low * slope) - 1.0);
            return Tail { regime: Regime::Geometric, singularity: pole, coefficient };
        }
        let x = bisect(0.0, FAR, |x| low * law.slope(x) < 1.0);
        let branch = 1.0 + (x - low * law.growth(x)) / high;
        let steepness = (2.0 * high * law.slope(x) / (low * low * law.curvature(x))).sqrt();
        let common = scale * (branch - 1.0) * (branch / PI).sqrt();
        let (regime, coefficient) = if low * slope <= 1.0 + 1e-6 {
            (Regime::Transition, common / steepness)
        } else {
            let distance = branch - law.pgf(x);
            (Regime::NonGeometric, common * steepness * branch / (2.0 * distance * distance))
        };
        Tail { regime, singularity: branch, coefficient }
    }

    /// The class-0 load above which the tail is geometric.
    pub fn transition_load(&self) -> f64 {
        let low = self.0.low;
        bisect(0.0, 1.0 - low, |high| low * pole(&TwoClasses { high, ..self.0 }).1 > 1.0)
    }

    /// The distance to the nearest singularity of a class's generating function.
    fn radius(&self, class: usize) -> f64 {
        let TwoClasses { law, high, low } = self.0;
        let shared = self.tail().singularity;
        if class == 0 {
            return shared;
        }
        bisect(1.0, shared, |z| {
            let w = z * law.pgf(high * (z - 1.0));
            law.pgf(high * (z - 1.0) + low * (w - 1.0)) < w
        })
    }

    /// A class's generating function at `points` places around a circle. They lie half a step off
    /// the real axis, where its formula has removable singularities.
    fn around(&self, class: usize, centre: f64, radius: f64, points: usize) -> Vec<Complex64> {
        let mut kernel = self.kernel((centre + radius).into(), Complex64::ZERO);
        let value = |point| {
            let z = centre + Complex64::from_polar(radius, angle(point, points));
            kernel = self.kernel(z, kernel);
            self.delay_pgf(class, z, kernel)
        };
        (0..points).map(value).collect()
    }

    fn delay_pgf(&self, class: usize, z: Complex64, y: Complex64) -> Complex64 {
        let TwoClasses { law, high, low } = self.0;
        let common = (1.0 - self.0.total()) * z / (z - y);
        if class == 0 {
            return common * (y - 1.0) / high;
        }
        let high_alone = law.complex_pgf(high * (z - 1.0));
        let w = z * high_alone;
        let both = law.complex_pgf(high * (z - 1.0) + low * (w - 1.0));
        common * (z - 1.0) * (both - high_alone) * (w - y) / (low * (w - 1.0) * (w - both))
    }

    /// Y(z), which solves Y = A(z, Y), by Newton's method from a value close by.
    fn kernel(&self, z: Complex64, mut y: Complex64) -> Complex64 {
        let TwoClasses { law, high, low } = self.0;
        for _ in 0..60 {
            let x = high * (z - 1.0) + low * (y - 1.0);
            let arrivals = law.complex_pgf(x);
            let step = (arrivals - y) / (1.0 - low * arrivals / (1.0 + law.epsilon() * x));
            y += step;
            if step.norm() <= 1e-14 * y.norm() {
                break;
            }
        }
        y
    }
}

/// The s above 1 that solves s = A(s, s), and G′ there.
fn pole(classes: &TwoClasses) -> (f64, f64) {
    let excess = bisect(0.0, FAR, |excess| classes.law.growth(classes.total() * excess) < excess);
    (1.0 + excess, classes.law.slope(classes.total() * excess))
}

fn angle(point: usize, points: usize) -> f64 {
    TAU * (point as f64 + 0.5) / points as f64
}

/// The `n`-th Taylor coefficient of a function, from its values around a circle.
fn coefficient(values: &[Complex64], radius: f64, n: usize) -> f64 {
    let term = |(point, value): (usize, &Complex64)| {
        (value * Complex64::cis(-angle(point, values.len()) * n as f64)).re
    };
    values.iter().enumerate().map(term).sum::<f64>() / values.len() as f64
        * radius.powi(-(n as i32))
}
