//! The standard normal distribution.

use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2, TAU};

/// How many standard deviations a 95% interval spans, each way.
pub const SPAN_95: f64 = 1.96;

/// The density.
pub fn density(z: f64) -> f64 {
    (-0.5 * z * z).exp() / TAU.sqrt()
}

/// The probability of a value below `z`.
pub fn cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z * FRAC_1_SQRT_2)
}

/// The logarithm of [`cdf`], also where the probability itself would underflow.
pub fn log_cdf(z: f64) -> f64 {
    if z > -30.0 { cdf(z).ln() } else { -0.5 * z * z - (-z * TAU.sqrt()).ln() - 1.0 / (z * z) }
}

/// The logarithm of the chance that a normal value lies from `low` to `high`. Either may be infinite.
pub fn log_chance_within([low, high]: [f64; 2], mean: f64, sd: f64) -> f64 {
    let sd = sd.max(1e-150);
    let [above_low, below_high] = [(mean - low) / sd, (high - mean) / sd];
    let (nearer, further) = (above_low.min(below_high), above_low.max(below_high));
    let beyond = cdf(-further) / cdf(nearer).max(f64::MIN_POSITIVE);
    log_cdf(nearer) + (-beyond.min(1.0 - f64::EPSILON)).ln_1p()
}

/// The value below which the share `probability` lies.
pub fn quantile(probability: f64) -> f64 {
    -SQRT_2 * statrs::function::erf::erfc_inv(2.0 * probability)
}

/// How many standard errors a 95% interval on a mean spans, each way.
pub fn student_95(degrees_of_freedom: f64) -> f64 {
    use statrs::distribution::{ContinuousCDF, StudentsT};
    StudentsT::new(0.0, 1.0, degrees_of_freedom).map_or(f64::NAN, |t| t.inverse_cdf(0.975))
}

/// `E[max(Z + z, 0)]`, accurate far into the left tail.
pub fn expected_excess(z: f64) -> f64 {
    // From here on the rest is lost in rounding.
    if z > 8.5 {
        return z;
    }
    if z > -20.0 {
        return density(z) + z * cdf(z);
    }
    // The two terms cancel here, so use the series of their difference.
    let t = 1.0 / (z * z);
    density(z) * t * (1.0 - 3.0 * t * (1.0 - 5.0 * t * (1.0 - 7.0 * t * (1.0 - 9.0 * t))))
}

/// `E[max(X, 0)]` for a normal `X`.
pub fn expected_improvement(mean: f64, variance: f64) -> f64 {
    if variance > 0.0 {
        let sd = variance.sqrt();
        sd * expected_excess(mean / sd)
    } else {
        mean.max(0.0)
    }
}
