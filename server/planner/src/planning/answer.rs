//! The point to recommend.

use cokg_math::method::{AnswerRule, Strategy};
use cokg_math::normal::SPAN_95;
use cokg_math::space::Point;
use cokg_math::text::round_to;

use super::Report;
use super::knowledge::Knowledge;
use super::options::Options;
use super::surface::{informed, pool};
use crate::central::{Fused, Hyperparameters, SiteTerms};

/// No standard deviation is known more finely than this.
const SD_DIGITS: usize = 3;
/// A released bin may be false, and its error then has a far longer tail than the model's. So where
/// sites release bins, a mean counts less this many standard deviations, widened as the answer's is.
const CAUTION_WITH_BINS: f64 = 2.0;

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
    /// The same two numbers for each named outcome that has been measured, in its direction.
    pub outcomes: Vec<Option<(f64, f64)>>,
    /// The chance that the point meets the outcomes' limits, if they have any.
    pub chance: Option<f64>,
    /// The points that meet the limits, and that no other dominates. They have no front themselves.
    pub front: Vec<Recommendation>,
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
            let best = options.best(caution(knowledge));
            let error = mean_squared_errors(knowledge, options, &[best])[0];
            let (predicted, margin) = knowledge.surface.in_units(options.moments[best].0, error);
            (best, predicted, margin / SPAN_95)
        }
    };
    let (predicted, predicted_sd) = stated(knowledge, predicted, predicted_sd);
    let prediction = (knowledge.results() > 0).then_some((predicted, predicted_sd));
    Recommendation {
        point: options.points[best].clone(),
        predicted,
        predicted_sd,
        evaluated: knowledge.evaluated.contains(&best),
        outcomes: vec![prediction; method.outcomes.len()],
        chance: None,
        front: Vec::new(),
    }
}

/// How many standard deviations a mean counts less. It can overshoot, so under noise that is one.
pub(super) fn caution(knowledge: &Knowledge) -> f64 {
    let is_uncertain = knowledge.fused().is_some()
        && (!knowledge.is_deterministic() || knowledge.evaluated.is_empty());
    let mut refits = knowledge.round.reports.iter().filter_map(Report::refit);
    match refits.any(|refit| refit.lost_share > 0.0) {
        true => CAUTION_WITH_BINS * knowledge.overconfidence().sqrt(),
        false => f64::from(is_uncertain),
    }
}

/// A prediction and its standard deviation, with no more digits than sites may be told.
pub(super) fn stated(knowledge: &Knowledge, predicted: f64, sd: f64) -> (f64, f64) {
    // The floor is a share of the prediction, whose digits it must not give away.
    let sd = round_to(sd.max(knowledge.resolution(predicted)), SD_DIGITS);
    (rounded_within(predicted, sd), sd)
}

/// The mean squared error of the surface's mean at some options. A few repeats leave it open how
/// much of the nugget is noise, so it is averaged over the ways in which that may divide.
pub(super) fn mean_squared_errors(
    knowledge: &Knowledge,
    options: &Options,
    at: &[usize],
) -> Vec<f64> {
    let moments: Vec<(f64, f64)> = at.iter().map(|option| options.moments[*option]).collect();
    let mut errors: Vec<f64> = moments.iter().map(|(_, variance)| *variance).collect();
    let Some((fused, pool)) = knowledge.fused().zip(knowledge.pooled.as_ref()) else {
        return errors;
    };
    let (model, features) = (fused.hyperparameters(), options.features.select_rows(at));
    for (repeatability, probability) in model.alternatives.iter().copied() {
        let other = Fused::new(pool, Hyperparameters { repeatability, ..model.clone() });
        let others = other.map(|other| other.predict(&features)).unwrap_or_default();
        for ((error, (mean, variance)), other) in errors.iter_mut().zip(&moments).zip(others) {
            *error += probability * (other.1 + (other.0 - mean).powi(2) - variance);
        }
    }
    // Detail passes for noise, so as much again may lie hidden away from the evaluated points.
    let hidden = pool.unseen_detail(&features, &options.features.select_rows(&knowledge.evaluated));
    let (noise, widening) = (model.noise(&SiteTerms::TYPICAL), knowledge.overconfidence());
    let widened =
        |(error, hidden): (f64, f64)| (error + hidden * model.variance * noise) * widening;
    errors.into_iter().zip(hidden).map(widened).collect()
}

/// Drops the digits that the standard deviation makes meaningless. Without noise, they would be
/// those of a site's result.
fn rounded_within(value: f64, sd: f64) -> f64 {
    let digits = value.abs().log10().floor() - sd.log10().floor() + 2.0;
    if digits.is_finite() { round_to(value, digits.clamp(1.0, 17.0) as usize) } else { value }
}
