//! What is assumed of the hyperparameters before any evidence: the hyperprior.

use cokg_math::linalg::Vector;
use cokg_math::prior::{Evidence, Hyperprior};

use super::hyperparameters::{Hyperparameters, SiteTerms};
use super::likelihood::Group;
use crate::round::Disagreement;

/// The coordinator's hyperprior. Its length scales are shorter and surer than those of a site's own fit.
/// Too long a length scale confirms itself, because nobody then looks between the points, whereas
/// evidence soon overrules one that is too short.
const POOLED: Hyperprior = Hyperprior { median: 0.83, common_variance: 0.4, own_variance: 0.35 };
/// Private records tell of the detail only through the signal, so the nugget must not dwarf the signal.
pub(super) const GREATEST_NUGGET: f64 = 2.0;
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
/// parameters, the signal variance and the nugget.
pub(super) fn logs(model: &Hyperparameters) -> Vector {
    let others = [model.variance, model.nugget].map(f64::ln);
    Vector::from_vec([&model.kernel.parameters()[..], &others].concat())
}

/// `model` at these logarithms, within bounds.
pub(super) fn with_logs(model: &Hyperparameters, logs: &Vector) -> Hyperparameters {
    let (kernel, others) = logs.as_slice().split_at(logs.len() - 2);
    Hyperparameters {
        kernel: model.kernel.with_parameters(kernel),
        variance: others[0].exp().clamp(1e-130, 1e130),
        nugget: others[1].exp().min(GREATEST_NUGGET),
        ..model.clone()
    }
}

/// The log density of those logarithms, with its gradient and its curvature.
pub(super) fn log_prior(model: &Hyperparameters) -> (f64, Evidence) {
    // The nugget is a share of the variance, so the variance itself plays no part.
    let mut shares = logs(model);
    let variance = shares.len() - 2;
    shares[variance] = 0.0;
    let (density, mut expansion) = POOLED.at(&shares);
    expansion.gradient[variance] = 0.0;
    expansion.information.fill_row(variance, 0.0);
    expansion.information.fill_column(variance, 0.0);
    (density, expansion)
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
