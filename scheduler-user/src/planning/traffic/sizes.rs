//! How packet sizes vary about their mean.

use super::number_in;
use rand::Rng;
use rand_distr::{Distribution, Exp1, Gamma};
use std::str::FromStr;
use std::sync::LazyLock;

/// The largest size of [`SizeLaw::Truncated`], in means.
const CUT: f64 = 4.0;

/// The mean of the exponential that has mean 1 once it is cut.
static UNCUT_MEAN: LazyLock<f64> =
    LazyLock::new(|| (0..40).fold(1.0, |mean: f64, _| -1.0 / (-CUT / mean).exp_m1()));

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SizeLaw {
    Fixed,
    Exponential,
    /// Exponential, with anything over four times the mean cut down to that.
    Truncated,
    /// Sizes have a gamma distribution with this squared coefficient of variation.
    Gamma(f64),
}

impl SizeLaw {
    /// The squared coefficient of variation.
    pub fn scv(self) -> f64 {
        match self {
            Self::Fixed => 0.0,
            Self::Exponential => 1.0,
            Self::Truncated => {
                let (mean, cut) = (*UNCUT_MEAN, CUT / *UNCUT_MEAN);
                2.0 * mean * mean * (1.0 - (-cut).exp() * (1.0 + cut)) - 1.0
            }
            Self::Gamma(scv) => scv,
        }
    }

    /// A size, in means.
    pub fn draw(self, random: &mut impl Rng) -> f64 {
        match self {
            Self::Fixed => 1.0,
            Self::Exponential => random.sample(Exp1),
            Self::Truncated => (*UNCUT_MEAN * random.sample::<f64, _>(Exp1)).min(CUT),
            Self::Gamma(scv) => Gamma::new(1.0 / scv, scv).map_or(1.0, |law| law.sample(random)),
        }
    }
}

impl FromStr for SizeLaw {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let what = "unless `fixed`, `exponential` or `truncated`, sizes";
        let scv = match text.to_ascii_lowercase().as_str() {
            "fixed" => 0.0,
            "exponential" => 1.0,
            "truncated" => return Ok(Self::Truncated),
            _ => number_in(what, text, 0.0..=20.0)?,
        };
        Ok(match scv {
            ..1e-9 => Self::Fixed,
            1.0 => Self::Exponential,
            _ => Self::Gamma(scv),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{SeedableRng, rngs::SmallRng};

    #[test]
    fn draws_have_mean_one_and_the_stated_variation() {
        let mut random = SmallRng::seed_from_u64(1);
        for law in [SizeLaw::Fixed, SizeLaw::Exponential, SizeLaw::Truncated, SizeLaw::Gamma(1.8)] {
            let sizes: Vec<_> = (0..400_000).map(|_| law.draw(&mut random)).collect();
            let moment = |power| sizes.iter().map(|size| size.powi(power)).sum::<f64>() / 4e5;
            assert!((moment(1) - 1.0).abs() < 0.01, "{law:?}");
            assert!((moment(2) / (1.0 + law.scv()) - 1.0).abs() < 0.02, "{law:?}");
        }
    }
}
