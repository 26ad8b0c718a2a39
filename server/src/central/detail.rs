//! Whether the readings show a peak or a dip at a point that is too sharp for the kernel.
//!
//! A smooth model rounds a cusp off, and is then confidently wrong just where the answer lies. So
//! the model is weighed against others that each add one narrow bump there.

use cokg_common::linalg::Matrix;

use super::Fused;

/// The bumps' widths, as shares of the length scales.
const WIDTHS: [f64; 3] = [1.0 / 16.0, 1.0 / 8.0, 1.0 / 4.0];
/// The prior variance of a bump's height, in noise variances: what a model misses passes for noise.
const HEIGHT_VARIANCE: f64 = 9.0;
/// The log odds against each bump, before looking.
const PENALTY: f64 = 4.0;

/// What the readings say of a bump of unknown height `h`.
pub(super) struct Bump {
    /// Their log likelihood is `pull · h − precision · h² / 2`.
    pub pull: f64,
    pub precision: f64,
    /// The share of `h` that the model's mean at the bump would not already hold.
    pub missed: f64,
}

impl Fused {
    /// The expected error of the mean at the one row of `at`, and the expected square of it.
    pub(crate) fn missed_detail(&self, at: &Matrix, noise: f64) -> (f64, f64) {
        let weigh = |width: f64| {
            let Bump { pull, precision, missed } = self.bump(at, width);
            let prior = HEIGHT_VARIANCE * noise;
            let variance = prior / (1.0 + prior * precision);
            let height = variance * pull;
            let log_odds = (pull * height - (prior * precision).ln_1p()) / 2.0 - PENALTY;
            (log_odds, missed * height, missed * missed * (height * height + variance))
        };
        let models = WIDTHS.map(weigh);
        let likeliest = models.iter().map(|model| model.0).fold(0.0, f64::max);
        let (mut total, mut error, mut square) = ((-likeliest).exp(), 0.0, 0.0);
        for model in models {
            let weight = (model.0 - likeliest).exp();
            (total, error, square) =
                (total + weight, error + weight * model.1, square + weight * model.2);
        }
        if square.is_finite() { (error / total, square / total) } else { (0.0, 0.0) }
    }
}
