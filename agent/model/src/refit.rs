//! What lets the coordinator redo a posterior under other noise, and under each warp.
//!
//! A posterior's mean is linear in the results, and its covariance does not depend on them. So a
//! warp changes only the mean's weights, and the size of the results' own errors.

use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::{Matrix, product};
use cokg_math::posterior::{MAX_ERROR_ENTRIES, OwnErrors, Refit, Warped};

use crate::data::mean;
use crate::predict::Regression;
use crate::results::Observations;

/// The refit of a `regression` on the `plain` observations. `warped` has the same results under each warp.
pub(crate) fn refit(
    regression: &Regression,
    plain: &Observations,
    warped: &[Observations],
) -> Refit {
    let to_weights = regression.factor.back_substitute(regression.rotation.clone());
    let repeated = regression.data.repeated();
    let rank = to_weights.ncols();
    // With hundreds of records, a report has room for the covariance under only some warps.
    let room = MAX_ERROR_ENTRIES / (rank * (rank + 1) / 2).max(1);
    let stride = (1 + warped.len()).div_ceil(room);
    let errors = |position: usize, results: &Observations| {
        let variances = regression.groups.errors(&results.errors);
        let covariance = || error_covariance(&to_weights, &variances);
        (!variances.is_empty()).then(|| OwnErrors {
            covariance: position.is_multiple_of(stride).then(covariance),
            expected_variance: results.expected_error,
        })
    };
    let under_warp = |(position, results): (usize, &Observations)| {
        let observations = regression.groups.observations(&results.values);
        Warped {
            mean_weights: product(Transposed(&to_weights), Plain(&observations))
                .as_slice()
                .to_vec(),
            scatter: scatter(&results.values, &repeated),
            log_slope: results.log_jacobian - plain.log_jacobian,
            errors: errors(position, results),
        }
    };
    Refit {
        noise_covariance: product(Transposed(&to_weights), Plain(&to_weights)) * regression.noise,
        added_noise: regression.data.added_noise,
        repeats: repeated.iter().map(|rows| rows.len() as u32 - 1).sum(),
        scatter: scatter(&plain.values, &repeated),
        warped: (1..).zip(warped).map(under_warp).collect(),
        errors: errors(0, plain),
        lost_share: plain.lost_share,
    }
}

fn error_covariance(to_weights: &Matrix, variances: &[f64]) -> Matrix {
    let (rows, columns) = to_weights.shape();
    let scaled =
        Matrix::from_fn(rows, columns, |row, at| to_weights[(row, at)] * variances[row].sqrt());
    product(Transposed(&scaled), Plain(&scaled))
}

/// The sum of the squared differences between values and the mean at their location.
fn scatter(values: &[f64], repeated: &[Vec<usize>]) -> f64 {
    let at_location = |rows: &Vec<usize>| {
        let values: Vec<f64> = rows.iter().map(|row| values[*row]).collect();
        let centre = mean(&values);
        values.iter().map(|value| (value - centre).powi(2)).sum::<f64>()
    };
    repeated.iter().map(at_location).sum::<f64>() + 0.0
}
