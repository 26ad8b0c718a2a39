//! Where the fused model's assumptions fail: sites that disagree, and intervals that are too narrow.

use cokg_math::linalg::{Matrix, top};

use super::fused::Fused;
use super::surrogate::{Marginal, Surrogate};
use crate::round::{Disagreement, Report};

/// How many of the best evaluated points the model's errors are judged by.
const POINTS_NEAR_THE_BEST: usize = 8;
/// Instruments differ, so it takes this many times the typical noise variance to warn of one.
const SUSPICIOUS_NOISE: f64 = 100.0;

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

/// For each site, how it is at odds with the rest. `marginals` show how much the objective varies.
/// A site is first only suspected, unless this `is_last` round leaves no time to check.
pub(super) fn disagreements(
    fused: &Fused,
    reports: &[Report],
    marginals: &[Marginal],
    is_last: bool,
) -> Vec<Option<Disagreement>> {
    let count = marginals.len() as f64;
    let centre = marginals.iter().map(|at| at.mean).sum::<f64>() / count;
    let variation = marginals.iter().map(|at| (at.mean - centre).powi(2)).sum::<f64>() / count;
    let kind = |(site, report): (usize, &Report)| {
        let terms = fused.terms(site);
        let was_suspect = report.disagreement.is_some_and(|kind| kind != Disagreement::Offset);
        if terms.disagrees() {
            Some(if was_suspect || is_last { Disagreement::Shape } else { Disagreement::Suspected })
        } else if terms.noisiness >= SUSPICIOUS_NOISE && fused.noise(site) > variation / 2.0 {
            Some(if was_suspect { Disagreement::Noise } else { Disagreement::Suspected })
        } else {
            (fused.lone_offset(site) > variation).then_some(Disagreement::Offset)
        }
    };
    reports.iter().enumerate().map(kind).collect()
}
