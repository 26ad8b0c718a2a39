//! The point to recommend.

use cokg_math::method::{AnswerRule, Strategy};
use cokg_math::normal::SPAN_95;
use cokg_math::space::Point;
use cokg_math::text::round_to;

use super::knowledge::Knowledge;
use super::options::Options;
use super::surface::{informed, pool};
use crate::central::{Fused, Hyperparameters, SiteTerms};

/// No standard deviation is known more finely than this.
const SD_DIGITS: usize = 3;

/// The best point, in the objective's units and with greater as better.
#[derive(Clone, Debug, PartialEq)]
pub struct Recommendation {
    /// The point.
    pub point: Point,
    /// The median of the objective there.
    pub predicted: f64,
    /// Its standard deviation; under a warp, one that makes the 95% interval wide enough.
    pub predicted_sd: f64,
    /// Whether a site was assigned this very point, and has a result for it.
    pub evaluated: bool,
}

/// The answer by the study's rule.
pub(super) fn recommend(knowledge: &Knowledge, options: &Options) -> Recommendation {
    let (method, sites) = (&knowledge.round.method, informed(&knowledge.round.posteriors()));
    let peak = |moments: Vec<(f64, f64)>| {
        let best = options.best_by(&moments, 0.0);
        (best, moments[best].0, moments[best].1.sqrt())
    };
    let (best, predicted, predicted_sd) = match method.answer {
        AnswerRule::PrecisionWeighted => peak(pool(&sites)),
        // For a site on its own, the surface is its posterior.
        AnswerRule::BestSite if method.strategy != Strategy::Independent => {
            let peaks = sites.iter().map(|site| peak(site.moments()));
            peaks.max_by(|a, b| a.1.total_cmp(&b.1)).expect("a round has a report")
        }
        _ => {
            // A mean can overshoot, so under noise it counts less one standard deviation.
            let is_uncertain = knowledge.fused().is_some()
                && (!knowledge.is_deterministic() || knowledge.evaluated.is_empty());
            let best = options.best(f64::from(is_uncertain));
            let error = mean_squared_error(knowledge, options, best);
            let (predicted, margin) = knowledge.surface.in_units(options.moments[best].0, error);
            (best, predicted, margin / SPAN_95)
        }
    };
    // The floor is a share of the prediction, whose digits it must not give away.
    let predicted_sd = round_to(predicted_sd.max(knowledge.resolution(predicted)), SD_DIGITS);
    Recommendation {
        point: options.points[best].clone(),
        predicted: rounded_within(predicted, predicted_sd),
        predicted_sd,
        evaluated: knowledge.evaluated.contains(&best),
    }
}

/// The mean squared error of the surface's mean at an option. A few repeats leave it open how much
/// of the nugget is noise, so it is averaged over the ways in which that may divide.
fn mean_squared_error(knowledge: &Knowledge, options: &Options, option: usize) -> f64 {
    let (mean, variance) = options.moments[option];
    let Some((fused, pool)) = knowledge.fused().zip(knowledge.pooled.as_ref()) else {
        return variance;
    };
    let (model, at) = (fused.hyperparameters(), options.features.select_rows(&[option]));
    let mut error = variance;
    for (repeatability, probability) in model.alternatives.iter().copied() {
        if let Some(other) = Fused::new(pool, Hyperparameters { repeatability, ..model.clone() }) {
            let (other_mean, other_variance) = other.predict(&at)[0];
            error += probability * (other_variance + (other_mean - mean).powi(2) - variance);
        }
    }
    // Detail passes for noise, so as much again may lie hidden away from the evaluated points.
    let evaluated = options.features.select_rows(&knowledge.evaluated);
    let hidden = pool.unseen_detail(&at, &evaluated);
    error += hidden * model.variance * model.noise(&SiteTerms::TYPICAL);
    error * knowledge.overconfidence()
}

/// Drops the digits that the standard deviation makes meaningless. Without noise, they would be
/// those of a site's result.
fn rounded_within(value: f64, sd: f64) -> f64 {
    let digits = value.abs().log10().floor() - sd.log10().floor() + 2.0;
    if digits.is_finite() { round_to(value, digits.clamp(1.0, 17.0) as usize) } else { value }
}
