//! Agreeing on hyperparameters without records.

use cokg_common::linalg::{Matrix, Vector};
use cokg_common::prior::{
    Evidence, LENGTH_SCALES, NOISE_FLOOR, SharedPrior, Variances, hyperprior,
};

/// The furthest that any logarithm moves in a round, as the sites' views are only local.
const LONGEST_STEP: f64 = 1.5;

/// One damped Newton step on the sum of the sites' log likelihoods and the hyperprior.
///
/// `None` when no site has evidence.
pub(crate) fn refit(sites: &[&Evidence]) -> Option<SharedPrior> {
    let size = sites.first()?.at.len();
    let centre = sites.iter().map(|site| &site.at).sum::<Vector>() / sites.len() as f64;
    let (_, Evidence { mut gradient, mut information, .. }) = hyperprior(&centre);
    for site in sites {
        gradient += &site.gradient - &site.information * (&centre - &site.at);
        information += &site.information;
    }
    let step = (0..120).find_map(|doubling| {
        let damped = &information + Matrix::identity(size, size) * 0.25 * 2f64.powi(doubling);
        Some(damped.cholesky()?.solve(&gradient)).filter(|step| step.amax() <= LONGEST_STEP)
    })?;
    let values = (centre + step).map(f64::exp);
    let bounded = |scale: &f64| scale.clamp(LENGTH_SCALES.0, LENGTH_SCALES.1);
    let signal = values[size - 2].clamp(1e-130, 1e130);
    let noise = values[size - 1].clamp(0.01 * NOISE_FLOOR * signal, 1e140);
    Some(SharedPrior {
        length_scales: values.iter().take(size - 2).map(bounded).collect(),
        variances: Some(Variances { signal, noise }),
    })
}
