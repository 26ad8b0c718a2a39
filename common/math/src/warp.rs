//! Output warps, which let one stationary model serve results that span orders of magnitude.
//!
//! They are shifted Box–Cox transformations (Box and Cox 1964) of how far a result falls short of
//! a centre just beyond the best so far. Greater is better, before and after.

use serde::{Deserialize, Serialize};

/// The most warps in a survey.
pub const MAX_WARPS: usize = 32;
/// The powers that a warp may have.
pub const POWERS: std::ops::RangeInclusive<f64> = -2.0..=1.0;
/// Results further from the centre than this many widths are not told apart.
const REACH: f64 = 1e100;
/// A warp that levels off is not inverted beyond this share of the way to its limit, where the
/// least error in a prediction would grow without bound.
const LEVELLED: f64 = 0.99;

/// An increasing function of a result `y`. With `t = (y − centre) / width`, it is `log(1 + t)`
/// above the centre, and `−((1 − t)^power − 1) / power` below it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Warp {
    /// Where it is steepest.
    pub centre: f64,
    /// How far from there it stays nearly straight.
    pub width: f64,
    /// 0 is the logarithm. Below 0, the worst results level off.
    pub power: f64,
}

impl Warp {
    /// The sign of `t`, `log(1 + |t|)`, and the power on that side.
    fn parts(&self, value: f64) -> (f64, f64, f64) {
        let t = (value - self.centre) / self.width;
        (t.signum(), t.abs().min(REACH).ln_1p(), if t < 0.0 { self.power } else { 0.0 })
    }

    /// The warped value.
    pub fn apply(&self, value: f64) -> f64 {
        let (sign, log, power) = self.parts(value);
        sign * if power == 0.0 { log } else { (power * log).exp_m1() / power }
    }

    /// The logarithm of the derivative at a value.
    pub fn log_slope(&self, value: f64) -> f64 {
        let (_, log, power) = self.parts(value);
        (power - 1.0) * log - self.width.ln()
    }

    /// The value that warps to `warped`; the furthest that is told apart, if it is beyond that.
    pub fn invert(&self, warped: f64) -> f64 {
        let power = if warped < 0.0 { self.power } else { 0.0 };
        let log = match power {
            0.0 => warped.abs(),
            _ => (power * warped.abs()).max(-LEVELLED).ln_1p() / power,
        };
        self.centre + self.width * log.exp_m1().min(REACH).copysign(warped)
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn it_rises_at_its_slope_and_inverts() {
        let mut rng = crate::random::generator(1, "test", 0);
        for power in [-1.0, -0.5, 0.0, 0.5] {
            let warp = Warp { centre: 3.0, width: 0.2, power };
            for _ in 0..200 {
                let value = rng.random_range(-50.0..50.0);
                let slope = (warp.apply(value + 1e-6) - warp.apply(value - 1e-6)) / 2e-6;
                assert!((slope / warp.log_slope(value).exp() - 1.0).abs() < 1e-4, "{warp:?}");
                let is_levelled = value < warp.centre && power * warp.apply(value) > LEVELLED;
                let error = warp.invert(warp.apply(value)) - value;
                assert!(error.abs() < 1e-9 || is_levelled && error > 0.0, "{warp:?}");
            }
            assert!([-1e300, 1e300].iter().all(|far| warp.invert(*far).is_finite()));
        }
    }

    #[test]
    fn a_prediction_beyond_a_levelling_warps_limit_stays_in_proportion() {
        let warp = Warp { centre: 0.0, width: 1.0, power: -0.5 };
        assert!([-1.99, -2.0, -50.0].iter().all(|far| (warp.invert(*far) + 9999.0).abs() < 1e-6));
    }
}
