//! Agreeing on hyperparameters without records.

use cokg_common::linalg::{Matrix, Vector};
use cokg_common::prior::{
    Evidence, LENGTH_SCALES, NOISE_FLOOR, SharedPrior, Variances, hyperprior, typical_length_scale,
};

use super::overlap::Overlap;

const STEPS: usize = 3;
/// A long length scale is shortened by up to this many of its standard deviations.
const CAUTION: f64 = 1.5;
/// The furthest that any logarithm moves in a round, as the sites' views are only local.
const LONGEST_STEP: f64 = 1.5;

/// Damped Newton steps on the sum of the sites' log likelihoods, their overlap and the hyperprior.
///
/// `None` when no site has evidence.
pub(crate) fn refit(sites: &[&Evidence], overlap: Option<&Overlap>) -> Option<SharedPrior> {
    let size = sites.first()?.at.len();
    // The median, so that no one site can drag the prior further than a step.
    let start = Vector::from_fn(size, |index, _| {
        let mut values: Vec<f64> = sites.iter().map(|site| site.at[index]).collect();
        values.sort_by(f64::total_cmp);
        values[values.len() / 2].midpoint(values[(values.len() - 1) / 2])
    });
    let (mut logs, mut curvature) = (start.clone(), Matrix::zeros(size, size));
    // Without the overlap the sum is quadratic, and one step is all there is to take.
    for _ in 0..if overlap.is_some() { STEPS } else { 1 } {
        let (_, Evidence { mut gradient, mut information, .. }) = hyperprior(&logs);
        let shared = overlap.and_then(|overlap| overlap.view(&logs));

        for view in sites.iter().copied().chain(&shared) {
            gradient += &view.gradient - &view.information * (&logs - &view.at);
            information += &view.information;
        }
        let next = (0..120).find_map(|doubling| {
            let damping = 0.25 * 2f64.powi(doubling);
            let damped = (&information + Matrix::identity(size, size) * damping).cholesky()?;
            let next = &logs + damped.solve(&(&gradient - (&logs - &start) * damping));
            ((&next - &start).amax() <= LONGEST_STEP).then_some(next)
        });
        (logs, curvature) = (next?, information);
    }
    // Too long a length scale confirms itself, as nobody then looks between the ends of that range.
    // So a long one is taken only as far as the data insist on it.
    let curvature = curvature + Matrix::identity(size, size) * 0.25;
    let (doubt, axes) = (curvature.clone().cholesky()?.inverse().diagonal(), size - 2);
    for axis in 0..axes {
        let excess = logs[axis] - typical_length_scale(axes).ln();
        let cut = excess.clamp(0.0, CAUTION * doubt[axis].sqrt());
        logs[axis] -= cut;
        // The prior variance follows, as far as the likelihood ties the two together.
        let follows = cut * curvature[(axes, axis)] / curvature[(axes, axes)];
        logs[axes] += follows.clamp(-LONGEST_STEP, LONGEST_STEP);
    }
    // The overlap is exact and the sites' views are not, so their sum overshoots, and whole steps
    // would swing to and fro. In the first round there is no shared prior yet to stay near.
    if overlap.is_some() && sites.iter().all(|site| site.at[0] == start[0]) {
        logs = (logs + start) / 2.0;
    }
    let values = logs.map(f64::exp);
    let bounded = |scale: &f64| scale.clamp(LENGTH_SCALES.0, LENGTH_SCALES.1);
    let signal = values[size - 2].clamp(1e-130, 1e130);
    let noise = values[size - 1].clamp(0.01 * NOISE_FLOOR * signal, 1e140);
    Some(SharedPrior {
        length_scales: values.iter().take(size - 2).map(bounded).collect(),
        variances: Some(Variances { signal, noise }),
    })
}
