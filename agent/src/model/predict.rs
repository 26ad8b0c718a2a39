//! Conditioning the prior on the data, at the candidates.

use std::sync::Arc;

use cokg_common::candidates::Candidates;
use cokg_common::linalg::{Factor, Matrix, Vector, argmax, column, product};
use cokg_common::posterior::{MAX_RANK, PriorUpdate};

use super::data::Data;
use super::likelihood::Hyperparameters;

/// The posterior mean and covariance. The prior mean is estimated unless it is given.
pub(super) fn condition(
    data: &Data,
    hyperparameters: Hyperparameters,
    prior_mean: Option<f64>,
    candidates: &Arc<Candidates>,
) -> Option<(Vec<f64>, PriorUpdate)> {
    let factor =
        hyperparameters.factor(hyperparameters.kernel.lower_among(&data.features), data)?;
    let kernel = hyperparameters.kernel;
    let shift = factor.whiten(Matrix::repeat(data.values.len(), 1, 1.0));
    let mut readings = factor.whiten(column(&data.values));
    let level = match prior_mean {
        Some(given) => given - data.centre,
        None => shift.dot(&readings) / shift.norm_squared(),
    };
    readings -= level * &shift;
    let prior_mean = data.centre + level;

    let explained = factor.whiten_rows(kernel.between(candidates.features(), &data.features));
    let change = product(Factor::Plain(&explained), Factor::Plain(&readings));
    let mean = change.iter().map(|change| prior_mean + change).collect();
    let (basis, explained) = canonical_form(&explained);
    let update = PriorUpdate {
        candidates: candidates.clone(),
        kernel,
        prior_mean,
        explained,
        mean_weights: basis.tr_mul(&readings).as_slice().to_vec(),
        shift_weights: basis.tr_mul(&shift).as_slice().to_vec(),
    };
    Some((mean, update))
}

/// An orthonormal `Q`, and `V Q`, which is the pivoted Cholesky factor of `V Vᵀ`.
///
/// `V` has a column per record, in the order of the records. `V Q` depends on the covariance
/// alone, and has no more columns than its rank.
fn canonical_form(explained: &Matrix) -> (Matrix, Matrix) {
    let (size, count) = explained.shape();
    let most = count.min(size).min(MAX_RANK);
    let (mut basis, mut rotated) = (Matrix::zeros(count, most), Matrix::zeros(size, most));
    let mut left = Vector::zeros(size);
    explained.column_iter().for_each(|column| left.cmpy(1.0, &column, &column, 1.0));
    let negligible = 1e-12 * left.amax().sqrt();
    let mut rank = 0;
    while rank < most {
        let pivot = argmax(left.iter().copied());
        let mut direction = explained.row(pivot).transpose();
        // Twice, since once loses orthogonality when little of the row is new.
        for _ in 0..2 {
            let found = basis.columns(0, rank);
            direction -= found * found.tr_mul(&direction);
        }
        if direction.normalize_mut() <= negligible {
            break;
        }
        let column = explained * &direction;
        left.cmpy(-1.0, &column, &column, 1.0);
        left[pivot] = f64::NEG_INFINITY;
        basis.set_column(rank, &direction);
        rotated.set_column(rank, &column);
        rank += 1;
    }
    (basis.resize_horizontally(rank, 0.0), rotated.resize_horizontally(rank, 0.0))
}
