//! Hyperparameters: what is assumed before any data, and how sites agree on them.
//!
//! They are handled as logarithms, in the order: each length scale, prior variance, noise variance.

use serde::{Deserialize, Serialize};

use crate::linalg::{Matrix, Vector};

/// Noise variance is at least this share of the prior's, so that repeated points factorise.
pub const NOISE_FLOOR: f64 = 1e-8;
/// The range of length scales, on the unit cube.
pub const LENGTH_SCALES: (f64, f64) = (0.01, 100.0);

/// The prior that every site of a study uses.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SharedPrior {
    /// One per parameter.
    pub length_scales: Vec<f64>,
    /// Absent until some site knows the objective's scale.
    pub variances: Option<Variances>,
}

/// The size of the objective's variation and of its noise, in its own units.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Variances {
    /// The prior variance.
    pub signal: f64,
    /// A typical site's noise variance.
    pub noise: f64,
}

impl SharedPrior {
    /// The prior of the first round.
    pub fn initial(dimensions: usize) -> Self {
        Self { length_scales: vec![typical_length_scale(dimensions); dimensions], variances: None }
    }
}

/// A quadratic view of a log density over the hyperparameters.
#[derive(Clone, Debug, PartialEq)]
pub struct Evidence {
    /// Where the view is taken.
    pub at: Vector,
    /// The gradient there.
    pub gradient: Vector,
    /// The curvature there: positive semi-definite.
    pub information: Matrix,
}

/// Distances in the unit cube grow as the root of its dimension, and length scales with them.
pub fn typical_length_scale(dimensions: usize) -> f64 {
    0.3 * (dimensions as f64).sqrt()
}

/// The log density of the hyperprior at `at`, up to a constant, and its exact quadratic view.
///
/// It says nothing of the objective's scale. Length scales are log-normal and correlated, so that
/// sparse data move them together; the ratio of noise to signal is log-normal and wide.
pub fn hyperprior(at: &Vector) -> (f64, Evidence) {
    const COMMON_VARIANCE: f64 = 1.0;
    const OWN_VARIANCE: f64 = 0.5;
    const NOISE_RATIO: f64 = -6.0;
    const NOISE_RATIO_VARIANCE: f64 = 9.0;
    /// For one objective the prior variance grows as about this power of the length scales, and the
    /// noise does not grow with it.
    const INFLATION: f64 = 3.0;
    let dimensions = at.len() - 2;
    let shared = COMMON_VARIANCE / (OWN_VARIANCE + dimensions as f64 * COMMON_VARIANCE);
    let mut information = Matrix::from_fn(at.len(), at.len(), |row, column| {
        f64::from(row.max(column) < dimensions) * (f64::from(row == column) - shared) / OWN_VARIANCE
    });
    let mut ratio = Vector::repeat(at.len(), INFLATION / dimensions as f64);
    (ratio[dimensions], ratio[dimensions + 1]) = (-1.0, 1.0);
    information.ger(1.0 / NOISE_RATIO_VARIANCE, &ratio, &ratio, 1.0);
    let mut offset = at.add_scalar(-typical_length_scale(dimensions).ln());
    offset[dimensions] = 0.0;
    offset[dimensions + 1] = at[dimensions + 1] - at[dimensions] - NOISE_RATIO;
    let gradient = -(&information * &offset);
    (0.5 * gradient.dot(&offset), Evidence { at: at.clone(), gradient, information })
}
