//! The polar factor by matrix products alone.

use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::product_f32;
use nalgebra::DMatrix;

/// `U Vᵀ` of the thin SVD of a matrix with no more rows than columns.
///
/// Singular values below the share `smallest` of the norm are not raised all the way to 1, and
/// none is raised past it. This is the scaled Newton–Schulz iteration of Chen and Chow (2014).
pub(super) fn polar(mut matrix: DMatrix<f32>, smallest: f32) -> DMatrix<f32> {
    let norm = matrix.norm();
    if norm < 1e-15 {
        return matrix;
    }
    matrix /= norm;
    let mut lower = smallest;
    while 1.0 - lower > (10.0 * smallest).max(1e-6) {
        // A bolder scale would fold the largest singular values down to rounding error.
        let guarded = lower.max(0.05);
        let scale = (3.0 / (1.0 + guarded + guarded * guarded)).sqrt();
        let (linear, cubic) = (1.5 * scale, -0.5 * scale.powi(3));
        let mut step = product_f32(Plain(&matrix), Transposed(&matrix)) * cubic;
        (0..step.nrows()).for_each(|index| step[(index, index)] += linear);
        matrix = product_f32(Plain(&step), Plain(&matrix));
        lower = linear * lower + cubic * lower.powi(3);
    }
    matrix
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn it_matches_the_singular_value_decomposition() {
        let mut rng = cokg_math::random::generator(1, "test", 0);
        let graded = |row: usize, _| rng.random_range(-1.0..1.0) * 0.8f32.powi(row as i32);
        let matrix = DMatrix::from_fn(30, 40, graded);
        let parts = matrix.clone().cast::<f64>().svd(true, true);
        let plain = (parts.u.unwrap() * parts.v_t.unwrap()).cast::<f32>();
        assert!((polar(matrix, 1e-6) - plain).amax() < 1e-4);
    }

    #[test]
    fn it_never_stretches() {
        let values = nalgebra::DVector::from_fn(60, |row, _| 0.7f32.powi(row as i32));
        assert!(polar(DMatrix::from_diagonal(&values), 1e-4).amax() <= 1.0 + 1e-6);
    }
}
