//! What the fit shows to be amiss: sites that disagree, and intervals that are too narrow.

use cokg_math::linalg::{Matrix, median, top};

use super::fused::Fused;
use super::site_terms::{SiteTerms, are_mostly_equal};
use super::surrogate::{Marginal, Surrogate};
use crate::round::Disagreement;

/// How many of the best evaluated points the model's errors are judged by.
const POINTS_NEAR_THE_BEST: usize = 8;
/// Instruments differ, so it takes this many times the typical noise variance to warn of one.
const SUSPICIOUS_NOISE: f64 = 100.0;
/// Fewer results than this are often close together by chance, and so show no fault.
const LEAST_RESULTS: u32 = 5;

/// How far a site may be from the rest before a fault is the likelier cause.
struct Bounds {
    /// The factor between its scale and the typical one.
    scale: f64,
    /// Its correlation with the common part.
    correlation: f64,
    /// The gap in its level, in standard deviations of a typical site's objective.
    level: f64,
}

/// Where nearly all sites have exactly the same objective, one that is far from theirs is suspect.
const AMONG_EQUALS: Bounds = Bounds { scale: 2.5, correlation: 0.7, level: 1.0 };
/// Real substrates, patients and data sets differ widely, so there it takes far more.
const AMONG_DIFFERING: Bounds = Bounds { scale: 50.0, correlation: -0.7, level: 20.0 };

/// How many times the model's variances must be multiplied to fit its leave-one-out errors at the
/// best `evaluated` candidates. An objective is often rougher at its optimum than elsewhere.
pub(super) fn overconfidence(
    fused: &Fused,
    features: &Matrix,
    marginals: &[Marginal],
    evaluated: &[usize],
) -> f64 {
    let means: Vec<f64> = evaluated.iter().map(|at| marginals[*at].mean).collect();
    let best: Vec<usize> =
        top(&means, POINTS_NEAR_THE_BEST).into_iter().map(|at| evaluated[at]).collect();
    fused.leave_one_out_error(&features.select_rows(&best)).max(1.0)
}

/// For each site, how it is at odds with the rest, given how many `results` each has. Its objective
/// is judged at the rows of `features`.
pub(super) fn disagreements(
    fused: &Fused,
    results: &[u32],
    features: &Matrix,
) -> Vec<Option<Disagreement>> {
    let informed = (0..results.len()).filter(|site| results[*site] > 0);
    let informed: Vec<usize> = informed.collect();
    let mut kinds = vec![None; results.len()];
    if informed.len() < 2 || informed.iter().all(|site| fused.terms(*site) == SiteTerms::COMMON) {
        return kinds;
    }
    let moments = |means: &[f64]| {
        let level = means.iter().sum::<f64>() / means.len() as f64;
        (level, means.iter().map(|mean| (mean - level).powi(2)).sum::<f64>() / means.len() as f64)
    };
    let means = fused.means_of_each(&Vec::from_iter(informed.iter().copied().map(Some)), features);
    // A warp of its own gives a site a typical level and scale, so then the outcome's units are compared.
    let has_own_warps = fused.hyperparameters().own_warps;
    let in_units = |(means, site): (&Vec<f64>, &usize)| {
        let transform = fused.transform(Some(*site));
        let mut results = Vec::from_iter(means.iter().map(|mean| transform.invert(*mean)));
        results.sort_by(f64::total_cmp);
        // The outer tenths are left out, since a warp's inverse makes a long tail.
        let [low, middle, high] = [1, 5, 9].map(|tenths| results[tenths * results.len() / 10]);
        (middle, high - low)
    };
    let (mut levels, variations): (Vec<f64>, Vec<f64>) =
        means.iter().map(|own| moments(own)).unzip();
    let variation = median(&variations).unwrap_or(0.0);
    let mut spreads = Vec::new();
    if has_own_warps {
        (levels, spreads) = means.iter().zip(&informed).map(in_units).unzip();
    }
    let (typical_level, typical_spread) =
        (median(&levels).unwrap_or(0.0), median(&spreads).unwrap_or(variation.sqrt()));
    // Lent results may have set the common part's scale and sign, so the site nearest to those is the yardstick.
    let all_terms = || informed.iter().map(|site| fused.terms(*site));
    let unit =
        all_terms().map(|terms| terms.scale()).min_by(|a, b| a.ln().abs().total_cmp(&b.ln().abs()));
    let sign = if all_terms().all(|terms| terms.correlation() < 0.0) { -1.0 } else { 1.0 };
    let offset_and_scale = |position: usize| {
        let own = spreads.get(position).map(|spread| spread / typical_spread);
        let fitted = fused.terms(informed[position]).scale() / unit.unwrap_or(1.0);
        (
            (levels[position] - typical_level) / typical_spread,
            own.filter(|at| at.is_normal()).unwrap_or(fitted),
        )
    };
    let is_strict =
        are_mostly_equal(&Vec::from_iter(informed.iter().map(|site| fused.terms(*site))));
    let bounds = if is_strict { AMONG_EQUALS } else { AMONG_DIFFERING };
    for (position, &site) in informed.iter().enumerate() {
        let (terms, (offset, scale)) = (fused.terms(site), offset_and_scale(position));
        let kind = if scale.ln().abs() > bounds.scale.ln()
            || sign * terms.correlation() < bounds.correlation
        {
            Some(Disagreement::Shape)
        } else if offset.abs() > bounds.level {
            Some(Disagreement::Offset)
        } else {
            let is_noisy =
                terms.noisiness() >= SUSPICIOUS_NOISE && fused.noise(site) > variation / 2.0;
            is_noisy.then_some(Disagreement::Noise)
        };
        kinds[site] = kind.filter(|_| results[site] >= LEAST_RESULTS);
    }
    kinds
}
