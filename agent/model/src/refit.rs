//! What lets the coordinator redo a posterior under other noise, and under each warp.
//!
//! A posterior's mean is linear in the results, and its covariance does not depend on them. So a
//! warp changes only the mean's weights.

use cokg_math::linalg::Factor::{Plain, Transposed};
use cokg_math::linalg::product;
use cokg_math::posterior::{Refit, Warped};
use cokg_math::warp::Warp;

use crate::data::{clipped, mean};
use crate::predict::Regression;

pub(crate) fn refit(regression: &Regression, values: &[f64], warps: &[Warp]) -> Refit {
    let values: Vec<f64> = values.iter().copied().map(clipped).collect();
    let to_weights = regression.factor.back_substitute(regression.basis.clone());
    let repeated = regression.data.repeated();
    let warped = |warp: &Warp| {
        let warped: Vec<f64> = values.iter().map(|value| warp.apply(*value)).collect();
        let log_slopes: Vec<f64> = values.iter().map(|value| warp.log_slope(*value)).collect();
        let weights = product(Transposed(&to_weights), Plain(&regression.groups.readings(&warped)));
        Warped {
            mean_weights: weights.as_slice().to_vec(),
            scatter: scatter(&warped, &repeated),
            log_slope: mean(&log_slopes),
        }
    };
    Refit {
        noise_covariance: product(Transposed(&to_weights), Plain(&to_weights)) * regression.noise,
        added_noise: regression.data.added_noise,
        repeats: repeated.iter().map(|rows| rows.len() as u32 - 1).sum(),
        scatter: scatter(&values, &repeated),
        warped: warps.iter().map(warped).collect(),
    }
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
