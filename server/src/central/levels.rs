//! The constant that each site's readings sit on: one for all, or one each if instruments differ.

use cokg_common::linalg::{Cholesky, Matrix};

/// The prior standard deviation of the common level, in units of the signal's.
pub(super) const COMMON_SD: f64 = 3.0;
/// The log odds against there being offsets at all. They are long because one site's lucky find
/// looks like an offset, while real ones show plainly once sites evaluate near each other.
const OFFSET_PENALTY: f64 = 7.0;

/// A Gaussian over the sites' levels.
#[derive(Debug)]
pub(super) struct Levels {
    /// A column with each site's expected level.
    pub mean: Matrix,
    /// A factor of their covariance.
    pub root: Matrix,
    /// The standard deviation of the offsets.
    pub spread: f64,
}

/// From the likelihood `exp(pullᵀc − cᵀ precision c / 2)` of the levels `c`.
///
/// The spread of the offsets is the one with the greatest marginal likelihood, and may be zero.
pub(super) fn estimate(precision: &Matrix, pull: &Matrix) -> Option<Levels> {
    let sites = precision.nrows();
    let (row_sums, total) = (precision.column_sum(), precision.sum());
    // Levels are `COMMON_SD · u₀ + spread · uₙ` for standard normal u.
    let given = |spread: f64| {
        let size = if spread > 0.0 { sites + 1 } else { 1 };
        let curvature = Matrix::from_fn(size, size, |row, column| match (row, column) {
            (0, 0) => COMMON_SD * COMMON_SD * total,
            (0, site) | (site, 0) => COMMON_SD * spread * row_sums[site - 1],
            _ => spread * spread * precision[(row - 1, column - 1)],
        });
        let factor = Cholesky::new(curvature, 1.0)?;
        let slope = |row, _| if row == 0 { COMMON_SD * pull.sum() } else { spread * pull[row - 1] };
        let whitened = factor.whiten(Matrix::from_fn(size, 1, slope));
        let penalty = if spread > 0.0 { OFFSET_PENALTY } else { 0.0 };
        let evidence = (whitened.norm_squared() - factor.log_determinant()) / 2.0 - penalty;
        Some((evidence, spread, factor, whitened))
    };
    let spreads = (-5..=4).map(|power| 5f64.powi(power)).filter(|_| sites > 1).chain([0.0]);
    let (_, spread, factor, whitened) =
        spreads.filter_map(given).max_by(|a, b| a.0.total_cmp(&b.0))?;
    let loading = |site: usize, column: usize| match column {
        0 => COMMON_SD,
        _ => spread * f64::from(column == site + 1),
    };
    let root = factor.whiten_rows(Matrix::from_fn(sites, whitened.nrows(), loading));
    Some(Levels { mean: &root * whitened, root, spread })
}
