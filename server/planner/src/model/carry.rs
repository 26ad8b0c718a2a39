//! Carrying a report to the round's common candidates and warps.
//!
//! A site reports on candidates of its own. For a site that is away an earlier round's report stands in,
//! which is under other warps too. It always serves as it was sent, so errors do not add up over the rounds.

use std::sync::Arc;

use cokg_math::candidates::Candidates;
use cokg_math::linalg::Factor::Plain;
use cokg_math::linalg::{Cholesky, Matrix, argmax, column, product};
use cokg_math::posterior::{Covariance, PriorUpdate};
use cokg_math::warp::Warp;

use super::pseudo_observations::PseudoObservations;
use crate::round::Report;

/// Warps of different powers part ever further in their tails, so that counts for more than their widths.
const POWER_WEIGHT: f64 = 10.0;

/// The report on other candidates, by way of the site's own prior. That is exact for a record at a
/// point among both sets of candidates, as assigned points are. Of any other record it keeps what the
/// old candidates showed.
pub(super) fn carry_to_candidates(report: &Report, candidates: &Arc<Candidates>) -> Report {
    let carried = || {
        let old = report.posterior.covariance.update().filter(|at| at.candidates != *candidates)?;
        let prior =
            old.candidates.correlation(&old.kernel, &Vec::from_iter(0..old.candidates.count()));
        let between = prior.kernel.between(candidates.features(), &prior.features);
        let loadings = prior.factor()?.solve(old.explained.clone());
        // Reports outlast the round, and a thousand sites' correlations would fill the memory.
        old.candidates.forget_correlations();
        let (mut posterior, mut update) = ((*report.posterior).clone(), Box::new(old.clone()));
        update.candidates = candidates.clone();
        update.explained = product(Plain(&between), Plain(&loadings));
        let shifts = &update.explained * column(&update.mean_weights);
        posterior.mean = shifts.iter().map(|shift| update.prior_mean + shift).collect();
        posterior.covariance = Covariance::Update(update);
        Some(Report { posterior: Arc::new(posterior), ..*report })
    };
    carried().unwrap_or_else(|| report.clone())
}

/// Replaces a site's observations under the warps `old` by estimates of those under the warps `new`.
///
/// Each new warp starts from the old one that is most like it. The site's noise-free mean at the
/// `inducing` points is passed from the one warp to the other, which is exact for a single result at such
/// a point. What that mean leaves unexplained comes from private records, and is only stretched.
///
/// Unwarped values are measured from `origin`.
pub(super) fn carry_to_warps(
    site: &mut PseudoObservations,
    update: &PriorUpdate,
    inducing: &[usize],
    origin: f64,
    [old, new]: [&[Warp]; 2],
) -> Option<()> {
    let (ones, noise) = (&site.mean_loadings, &update.refit.as_ref()?.noise_covariance);
    let signal = Matrix::identity(site.count(), site.count()) - noise;
    let signal = Cholesky::with_growing_jitter(&signal, 1e-10)?;
    let explained = update.explained.select_rows(inducing) / update.kernel.variance.sqrt();
    // How many of the site's records each inducing point stands for.
    let counts =
        &site.loadings * Cholesky::with_growing_jitter(&site.noise, 1e-10)?.solve(ones.clone());
    let counts = counts.map(|count| count.max(1e-12));

    let carried = |warp: &Warp| {
        let likeness = |other: &Warp| {
            let gap = (other.centre - warp.centre) / (other.width + warp.width);
            -((other.width / warp.width).ln().abs()
                + gap.abs().ln_1p()
                + POWER_WEIGHT * (other.power - warp.power).abs())
        };
        let nearest = argmax(old.iter().map(likeness));
        let (source, old) =
            (site.warped.get(1 + nearest).unwrap_or(&site.warped[0]), old.get(nearest));
        let result = |value: f64| old.map_or(value + origin, |old| old.invert(value));
        let log_slope = |y: f64| warp.log_slope(y) - old.map_or(0.0, |old| old.log_slope(y));
        let observed = |constant: f64, means: &Matrix| {
            ones * constant + site.loadings.tr_mul(&means.add_scalar(-constant))
        };

        let constant = ones.dot(&source.values) / ones.norm_squared();
        let means =
            (&explained * signal.solve(&source.values - ones * constant)).add_scalar(constant);
        let log_stretch = means.map(|mean| log_slope(result(mean))).dot(&counts) / counts.sum();
        let mut carried = source.stretched(log_stretch);
        carried.values =
            observed(warp.apply(result(constant)), &means.map(|at| warp.apply(result(at))))
                + (&source.values - observed(constant, &means)) * log_stretch.exp();
        carried
    };
    site.warped = site.warped[..1].iter().cloned().chain(new.iter().map(carried)).collect();
    Some(())
}
