//! What is assumed of the hyperparameters before any evidence: the hyperprior.

use cokg_math::linalg::{Matrix, Vector};

use super::hyperparameters::{Hyperparameters, SiteTerms};
use super::likelihood::Group;
use super::pool::Pool;
use crate::round::Disagreement;

/// Private records tell of the detail only through the signal, so the nugget must not dwarf the signal.
pub(super) const GREATEST_NUGGET: f64 = 2.0;
/// The residual covariance shrinks as about this power of the length scales.
const RESIDUAL_POWER: f64 = 3.0;
/// How far its logarithm may stray from that rule, as a variance.
const RESIDUAL_VARIANCE: f64 = 0.25;
/// The log odds against each kind of difference. One site's lucky find looks like an offset or a
/// deviation, while real ones show plainly once sites evaluate near each other. The odds against
/// noise also grow in proportion to its size, or enough of it would explain anything.
const AGAINST_NOISE: f64 = 4.0;
const AGAINST_OFFSET: f64 = 7.0;
const AGAINST_DEVIATION: f64 = 12.0;
/// A site is left out only if that gains this much for each of its observations too. Real disagreement
/// shows in all of them, and one wild result among many should not cost the rest.
const AGAINST_LEAVING_OUT_AN_OBSERVATION: f64 = 0.5;
/// The log odds against a site that was found to disagree coming to agree.
const AGAINST_RECOVERY: f64 = 5.0;

/// The logarithms that Newton's method moves, in the order of `Group::derivatives`: the kernel's
/// parameters, the signal variance, the nugget and the residual scale.
pub(super) fn logs(model: &Hyperparameters) -> Vector {
    let others = [model.variance, model.nugget, model.residual_scale].map(f64::ln);
    Vector::from_vec([&model.kernel.parameters()[..], &others].concat())
}

/// `model` at these logarithms, within bounds.
pub(super) fn with_logs(model: &Hyperparameters, logs: &Vector) -> Hyperparameters {
    let (kernel, others) = logs.as_slice().split_at(logs.len() - 3);
    Hyperparameters {
        kernel: model.kernel.with_parameters(kernel),
        variance: others[0].exp().clamp(1e-130, 1e130),
        nugget: others[1].exp().min(GREATEST_NUGGET),
        residual_scale: if crate::knob::off("residual") { 1.0 } else { others[2].exp() },
        ..model.clone()
    }
}

/// The log density of those logarithms, with its gradient and its curvature.
pub(super) fn log_prior(model: &Hyperparameters, pool: &Pool) -> (f64, Vector, Matrix) {
    let (logs, axes) = (logs(model), model.kernel.length_scales.len());
    // The nugget is a share of the variance, so the variance itself plays no part.
    let mut shares = logs.rows(0, axes + 2).into_owned();
    shares[axes] = 0.0;
    let (density, view) = pool.hyperprior.at(&shares);
    let mut gradient = view.gradient.resize_vertically(axes + 3, 0.0);
    let mut information = view.information.resize(axes + 3, axes + 3, 0.0);
    gradient[axes] = 0.0;
    information.fill_row(axes, 0.0);
    information.fill_column(axes, 0.0);

    if crate::knob::off("residual") {
        information[(axes + 2, axes + 2)] = 1e12;
        return (density, gradient, information);
    }
    // Tie the residual scale to how far the length scales have moved from the requested ones.
    let per_axis = RESIDUAL_POWER / axes as f64;
    let mut direction = Vector::repeat(axes + 3, per_axis);
    (direction[axes], direction[axes + 1], direction[axes + 2]) = (0.0, 0.0, 1.0);
    let requested: f64 = pool.requested.length_scales.iter().map(|scale| scale.ln()).sum();
    let excess = direction.dot(&logs) - per_axis * requested;
    gradient.axpy(-excess / RESIDUAL_VARIANCE, &direction, 1.0);
    information.ger(1.0 / RESIDUAL_VARIANCE, &direction, &direction, 1.0);
    (density - excess * excess / (2.0 * RESIDUAL_VARIANCE), gradient, information)
}

/// The log prior probability of all sites' terms, up to a constant.
pub(super) fn log_prior_of_terms(group: &Group<'_>, sites: &[SiteTerms]) -> f64 {
    let count =
        |has: fn(&SiteTerms) -> bool| sites.iter().filter(|terms| has(terms)).count() as f64;
    // Once one instrument is known to be off, it is no surprise that others are.
    let offsets = count(|terms| terms.offset > 0.0).min(1.0);
    let left_out = group.sites.iter().zip(sites).filter(|(_, terms)| terms.disagrees());
    let odds_of_leaving_out = left_out.map(|(site, _)| {
        let disagreed = site.disagreement == Some(Disagreement::Shape);
        let habit = if disagreed { AGAINST_DEVIATION + AGAINST_RECOVERY } else { 0.0 };
        habit - AGAINST_LEAVING_OUT_AN_OBSERVATION * site.count() as f64
    });
    odds_of_leaving_out.sum::<f64>()
        - AGAINST_OFFSET * offsets
        - AGAINST_NOISE * count(|terms| terms.noisiness > 1.0)
        - sites.iter().map(|terms| terms.noisiness.ln()).sum::<f64>()
        - AGAINST_DEVIATION * count(|terms| terms.deviation > 0.0)
}
