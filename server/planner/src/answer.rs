//! The point to recommend, the front that it is chosen from, and how sure both are.

use cokg_math::method::AnswerRule;
use cokg_math::normal::SPAN_95;
use cokg_math::outcome::{NamedOutcome, lead};
use cokg_math::selection::{Entry, FRONT_RESOLUTION, select, stated_chance};
use cokg_math::space::Point;
use cokg_math::text::{round_to, round_to_place};

use crate::model::{Marginal, OutcomeModel, most_optimistic, precision_weighted};
use crate::objective::{Objective, by_point};
use crate::search::Candidates;

/// No standard deviation is known to more digits than this.
const SD_DIGITS: usize = 3;
/// The chance of meeting an outcome's limits, where that outcome has not been measured.
const NO_EVIDENCE: f64 = 0.5;
/// The standard deviation of the prediction for an outcome that nobody has measured.
const UNKNOWN_SD: f64 = 1e60;

/// The best point, in the outcomes' own units. A number is negated where smaller is better.
#[derive(Clone, Debug, PartialEq)]
pub struct Recommendation {
    /// The point.
    pub point: Point,
    /// The median of the objective there; of several outcomes, that of the first with a goal.
    pub predicted: f64,
    /// Its standard deviation; under a warp, one that makes the 95% interval wide enough.
    pub predicted_sd: f64,
    /// Whether a site was assigned this very point, and has a result for it.
    pub evaluated: bool,
    /// The same two numbers for each outcome that has been measured.
    pub outcomes: Vec<Option<(f64, f64)>>,
    /// The chance that the point meets the outcomes' limits, if they have any.
    pub chance: Option<f64>,
    /// The points that meet the limits, and that no other dominates. They have no front themselves.
    pub front: Vec<Recommendation>,
}

impl Recommendation {
    /// Those of its front, and last its own.
    pub fn points(&self) -> impl Iterator<Item = &Point> {
        self.front.iter().chain([self]).map(|member| &member.point)
    }
}

/// The candidates that may be the answer, each with the marginals that the study's rule judges it by.
fn estimates(objective: &Objective, candidates: &Candidates) -> Vec<(usize, Vec<Marginal>)> {
    let (method, eligible) = (&objective.round.method, candidates.eligible());
    let from_reports = |model: &&OutcomeModel| match method.answer {
        AnswerRule::BestSite if method.has_one_plain_goal() => most_optimistic(&model.reports),
        _ => precision_weighted(&model.reports),
    };
    let is_eligible = |(at, _): &(usize, Vec<Marginal>)| eligible[*at];
    // The paper's rules look only at what the sites reported.
    let marginals = match method.answers_from_surrogate() || objective.is_cohort {
        true => candidates.marginals.clone(),
        false => by_point(&Vec::from_iter(objective.models.iter().map(from_reports))),
    };
    marginals.into_iter().enumerate().filter(is_eligible).collect()
}

/// The answer if the study ended now.
pub(crate) fn recommend(candidates: &Candidates) -> Recommendation {
    let objective = candidates.objective;
    let (outcomes, models) = (&objective.round.method.outcomes, &objective.models);
    let has_limits = outcomes.iter().any(NamedOutcome::has_limits);
    let entry = |(candidate, marginals): &(usize, Vec<Marginal>)| {
        let each = objective.scales.iter().zip(models).zip(marginals);
        let scores = each.filter_map(|((scale, model), at)| {
            scale.score(at.mean, model.caution * at.variance.sqrt())
        });
        let widened = objective.widened(marginals);
        let [middle, low] = [0.0, SPAN_95].map(|caution| objective.scores(&widened, caution));
        let margins = middle.iter().zip(low).map(|(middle, low)| middle - low).collect();
        let mut log_chance = objective.log_chance(&widened);
        // The model only guesses at an outcome that could not be measured near this point.
        if has_limits && !objective.is_dependable(&candidates.features, *candidate) {
            log_chance += NO_EVIDENCE.ln();
        }
        Entry { scores: scores.collect(), margins, log_chance }
    };
    let estimates = estimates(objective, candidates);
    let entries: Vec<Entry> = estimates.iter().map(entry).collect();
    let (choice, members) = select(&entries);

    let is_measured = |outcome| models.iter().any(|at| at.outcome == outcome && at.results > 0);
    let unknown_limits =
        (0..outcomes.len()).filter(|at| outcomes[*at].has_limits() && !is_measured(*at)).count();
    let resolution = |model: usize| {
        let result = |at: &usize| objective.scales[model].result(estimates[*at].1[model].mean);
        let ends = [f64::min, f64::max].map(|pick| members.iter().map(result).reduce(pick));
        FRONT_RESOLUTION * (ends[1].unwrap_or(0.0) - ends[0].unwrap_or(0.0))
    };
    let resolutions: Vec<f64> = (0..models.len()).map(resolution).collect();
    let recommendation = |position: usize| {
        let (candidate, marginals) = &estimates[position];
        let mut predictions = vec![None; outcomes.len()];
        let widened = objective.widened(marginals);
        for ((model, at), resolution) in models.iter().zip(widened).zip(&resolutions) {
            // An outcome's first model is the objective's own. Any other only holds a site to the limits.
            let first = &mut predictions[model.outcome];
            *first = first.or_else(|| (model.results > 0).then(|| stated(model, at, *resolution)));
        }
        let (predicted, predicted_sd) = predictions[lead(outcomes)].unwrap_or((0.0, UNKNOWN_SD));
        let chance = entries[position].log_chance.exp() * NO_EVIDENCE.powi(unknown_limits as i32);
        Recommendation {
            point: candidates.points[*candidate].clone(),
            predicted,
            predicted_sd,
            evaluated: objective.evaluated.contains(candidate),
            outcomes: predictions,
            chance: has_limits.then_some(stated_chance(chance)),
            front: Vec::new(),
        }
    };
    let front = members.iter().filter(|_| unknown_limits == 0).map(|at| recommendation(*at));
    Recommendation { front: front.collect(), ..recommendation(choice) }
}

/// A prediction and its standard deviation in the outcome's units, with no more digits than sites may
/// be told. Without noise, any further digits would be those of one site's result.
fn stated(model: &OutcomeModel, marginal: Marginal, resolution: f64) -> (f64, f64) {
    let (median, [below, above]) = model.surrogate.in_units(model.site, marginal);
    let value = round_to_place(median, resolution);
    let least = resolution.max(model.resolution(value));
    let sd = round_to(least.max(below.max(above) / SPAN_95), SD_DIGITS);
    let digits = value.abs().log10().floor() - sd.log10().floor() + 2.0;
    (if digits.is_finite() { round_to(value, digits.clamp(1.0, 17.0) as usize) } else { value }, sd)
}

/// One answer from those of sites that work alone. Only the sites that measure the most outcomes count.
pub(crate) fn best_of_all<'a>(
    answers: impl Iterator<Item = &'a Recommendation> + Clone,
    outcomes: &[NamedOutcome],
) -> Recommendation {
    let measured =
        |answer: &Recommendation| Vec::from_iter(answer.outcomes.iter().map(Option::is_some));
    let fullest =
        answers.clone().max_by_key(|answer| answer.outcomes.iter().flatten().count()).map(measured);
    let comparable = answers.filter(|answer| Some(measured(answer)) == fullest);
    let all: Vec<&Recommendation> =
        comparable.flat_map(|answer| answer.front.iter().chain([answer])).collect();
    let entry = |member: &&Recommendation| {
        let score = |(outcome, prediction): (&NamedOutcome, &Option<(f64, f64)>)| {
            let (predicted, sd) = (*prediction)?;
            Some((outcome.aim?.score(outcome.direction().sign() * predicted), SPAN_95 * sd))
        };
        let (scores, margins) = outcomes.iter().zip(&member.outcomes).filter_map(score).unzip();
        Entry { scores, margins, log_chance: member.chance.unwrap_or(1.0).ln() }
    };
    let (choice, members) = select(&all.iter().map(entry).collect::<Vec<_>>());
    let alone = |at: usize| Recommendation { front: Vec::new(), ..all[at].clone() };
    Recommendation { front: members.into_iter().map(alone).collect(), ..alone(choice) }
}
