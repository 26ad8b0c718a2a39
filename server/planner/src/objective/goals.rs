//! The models of all outcomes together: what a point scores, and what would improve on the best so far.

use std::collections::BTreeSet;

use cokg_math::linalg::Matrix;
use cokg_math::outcome::{NamedOutcome, SURE};
use cokg_math::pareto::{extent, front, proper_front};

use super::cohort::Cohort;
use super::failures::Failures;
use super::scale::Scale;
use super::undominated::Undominated;
use crate::history::History;
use crate::model::{Marginal, OutcomeModel};
use crate::round::Round;

/// Hypervolume is measured from this share of the front's range below its worst scores, so that
/// its ends count too.
const REFERENCE_MARGIN: f64 = 0.1;
/// In one round of this many, hypervolume is measured from the worst of all candidates instead, in all
/// goals but one. That fills the front in more slowly, but finds the branches that lie beyond its ends.
const ROUNDS_PER_WIDE_REFERENCE: u32 = 3;
/// A point sets an end of the front only if it gains this share of what it loses in other goals.
const LEAST_RATE: f64 = 0.01;

/// What a study or one of its cohorts wants, as far as this round's models can judge it.
///
/// A point is described by a slice of marginals, one for each of `models`. Its scores are one number
/// for each goal or target, with greater as better.
pub(crate) struct Objective<'a> {
    pub round: &'a Round,
    /// Whether it is a cohort's, and not the whole study's.
    pub is_cohort: bool,
    /// The sites that it is for, in increasing order.
    pub sites: Vec<usize>,
    /// The evaluations that make a point known or taken for those sites.
    pub history: &'a History,
    /// The models of the outcomes that some site has measured; until then, that of the first outcome.
    /// Where sites differ, the study's limits must hold at each of them. So the list goes on with each
    /// cohort's model of every outcome that has limits.
    pub models: Vec<&'a OutcomeModel>,
    /// One for each model.
    pub scales: Vec<Scale>,
    pub failures: &'a Failures,
    /// The marginals at each of the request's candidates.
    pub requested: Vec<Vec<Marginal>>,
    /// Those candidates that have a result for some outcome, in increasing order.
    pub evaluated: Vec<usize>,
    /// The best candidates so far: those that were evaluated, surely meet the limits, and are dominated
    /// by no other such. With one goal there is at most one.
    pub incumbents: Vec<usize>,
    /// The worst and the best score in each goal along the front, as far as the incumbents and the
    /// predictions show it. It is empty unless there are several goals and several such points.
    pub front_extent: Vec<[f64; 2]>,
}

/// From a list for each outcome to a list for each point.
pub(crate) fn by_point(by_outcome: &[Vec<Marginal>]) -> Vec<Vec<Marginal>> {
    (0..by_outcome[0].len()).map(|at| by_outcome.iter().map(|all| all[at]).collect()).collect()
}

/// The models that an objective has of `all`, each with what is wanted of its outcome.
fn wanted_of<'a>(round: &Round, all: &'a [OutcomeModel]) -> Vec<(&'a OutcomeModel, NamedOutcome)> {
    let mut models: Vec<&OutcomeModel> = all.iter().filter(|model| model.results > 0).collect();
    models.extend(all.first().filter(|_| models.is_empty()));
    models.into_iter().map(|model| (model, round.method.outcomes[model.outcome].clone())).collect()
}

impl<'a> Objective<'a> {
    /// The whole study's, from the model of each outcome.
    pub fn of_study(
        round: &'a Round,
        all: &'a [OutcomeModel],
        cohorts: &'a [Cohort],
        failures: &'a Failures,
    ) -> Self {
        let (mut wanted, mut at_each_site) = (wanted_of(round, all), Vec::new());
        for (model, outcome) in wanted.iter_mut().filter(|at| at.0.is_mean && at.1.has_limits()) {
            let mut limits = outcome.clone();
            (limits.aim, outcome.at_least, outcome.at_most) = (None, None, None);
            let counted =
                cohorts.iter().filter(|at| at.sites.iter().any(|site| model.sites[*site].counts()));
            at_each_site.extend(counted.map(|at| (&at.models[model.outcome], limits.clone())));
        }
        wanted.extend(at_each_site);
        Self::new(round, None, wanted, failures)
    }

    /// That of one cohort of this study.
    pub fn of_cohort(&self, cohort: &'a Cohort) -> Self {
        Self::new(self.round, Some(cohort), wanted_of(self.round, &cohort.models), self.failures)
    }

    fn new(
        round: &'a Round,
        cohort: Option<&'a Cohort>,
        wanted: Vec<(&'a OutcomeModel, NamedOutcome)>,
        failures: &'a Failures,
    ) -> Self {
        let scale = |(model, outcome): &(&OutcomeModel, _)| {
            let results = model.evaluated.iter().map(|at| model.widened(model.marginals[*at]));
            let results = Vec::from_iter(results);
            Scale::new(outcome, model.surrogate.transform(model.site)).given(&results)
        };
        let models: Vec<&OutcomeModel> = wanted.iter().map(|(model, _)| *model).collect();
        let evaluated: BTreeSet<usize> =
            models.iter().flat_map(|at| at.evaluated.clone()).collect();
        let mut objective = Self {
            round,
            is_cohort: cohort.is_some(),
            sites: cohort.map_or_else(|| (0..round.sites.len()).collect(), |at| at.sites.clone()),
            history: cohort.map_or(&round.history, |cohort| &cohort.history),
            scales: wanted.iter().map(scale).collect(),
            failures,
            requested: by_point(&Vec::from_iter(models.iter().map(|at| at.marginals.clone()))),
            evaluated: evaluated.into_iter().collect(),
            models,
            incumbents: Vec::new(),
            front_extent: Vec::new(),
        };
        objective.incumbents = objective.find_incumbents();
        objective.front_extent = objective.find_front_extent();
        objective
    }

    /// Whether it is this site's objective.
    pub fn serves(&self, site: usize) -> bool {
        self.sites.binary_search(&site).is_ok()
    }

    /// How many of the round's points are for its sites.
    pub fn slot_count(&self) -> usize {
        self.round.slots.iter().filter(|site| self.serves(**site)).count()
    }

    /// Whether the study's answer leaves these sites out, in some outcome.
    pub fn is_left_out(&self) -> bool {
        self.models.iter().any(|model| self.sites.iter().all(|site| model.sites[*site].is_left_out))
    }

    /// The marginals of the point at each row of `features`.
    pub fn predict(&self, features: &Matrix) -> Vec<Vec<Marginal>> {
        by_point(&Vec::from_iter(
            self.models.iter().map(|at| at.surrogate.marginals(at.site, features)),
        ))
    }

    /// Whether the point at this row of `features` is known to give every outcome: it has done so, or
    /// no evaluation near it has failed to. The request's candidates are the first rows.
    pub fn is_dependable(&self, features: &Matrix, row: usize) -> bool {
        self.models.iter().all(|model| model.evaluated.binary_search(&row).is_ok())
            || !self.failures.are_near(features, row)
    }

    /// The logarithm of the chance that a point meets the limits.
    pub fn log_chance(&self, point: &[Marginal]) -> f64 {
        let of_outcome = |((model, scale), at): ((&&OutcomeModel, &Scale), &Marginal)| {
            let is_exact =
                model.is_deterministic && (model.is_flat || at.variance < model.settled_variance);
            if is_exact && scale.lies_on_a_limit(*at) { 0.0 } else { scale.log_chance(*at) }
        };
        self.models.iter().zip(&self.scales).zip(point).map(of_outcome).sum()
    }

    /// A point's marginals, each [widened](OutcomeModel::widened) to the error that is to be expected.
    pub fn widened(&self, point: &[Marginal]) -> Vec<Marginal> {
        self.models.iter().zip(point).map(|(model, at)| model.widened(*at)).collect()
    }

    /// A point's scores, with each mean made worse by `caution` standard deviations.
    pub fn scores(&self, point: &[Marginal], caution: f64) -> Vec<f64> {
        let score =
            |(scale, at): (&Scale, &Marginal)| scale.score(at.mean, caution * at.variance.sqrt());
        self.scales.iter().zip(point).filter_map(score).collect()
    }

    /// A point's expected scores, if it more likely meets the limits than not.
    pub fn scores_if_likely(&self, point: &[Marginal]) -> Option<Vec<f64>> {
        (self.log_chance(point).exp() >= 0.5).then(|| self.scores(point, 0.0))
    }

    /// A point's score in this round's goal, or minus infinity unless it surely meets the limits.
    /// The goals take turns. The others count a little, so that they settle what this goal leaves open.
    pub fn height(&self, point: &[Marginal], caution: f64) -> f64 {
        let scores = self.scores(point, caution);
        let share = |(goal, score): (usize, &f64)| {
            let range = self.front_extent.get(goal).map_or(1.0, |[worst, best]| best - worst);
            let has_turn = goal == self.round.number as usize % scores.len();
            score / range.max(f64::MIN_POSITIVE) * if has_turn { 1.0 } else { LEAST_RATE }
        };
        // A peak is sought so that it may be in the answer, so it must be as sure as the answer has to be.
        let is_sure = self.log_chance(&self.widened(point)).exp() >= SURE;
        if is_sure { scores.iter().enumerate().map(share).sum() } else { f64::NEG_INFINITY }
    }

    fn scores_at(&self, candidates: &[usize]) -> Vec<Vec<f64>> {
        candidates.iter().map(|at| self.scores(&self.requested[*at], 0.0)).collect()
    }

    fn find_incumbents(&self) -> Vec<usize> {
        let mut sure = self.evaluated.clone();
        // Until an assigned point has a result, the predictions have to stand in.
        sure.extend((0..self.requested.len()).filter(|_| self.evaluated.is_empty()));
        let features = self.round.request.candidates.features();
        sure.retain(|at| {
            self.log_chance(&self.requested[*at]).exp() >= SURE && self.is_dependable(features, *at)
        });
        front(&self.scores_at(&sure)).into_iter().map(|at| sure[at]).collect()
    }

    fn find_front_extent(&self) -> Vec<[f64; 2]> {
        let likely: Vec<_> =
            self.requested.iter().filter_map(|at| self.scores_if_likely(at)).collect();
        let members = |all: &[Vec<f64>]| {
            Vec::from_iter(proper_front(all, LEAST_RATE).into_iter().map(|at| all[at].clone()))
        };
        let known = [members(&likely), members(&self.scores_at(&self.incumbents))].concat();
        if known.len() > 1 && known[0].len() > 1 { extent(&known) } else { Vec::new() }
    }

    /// The scores that would improve on the incumbents.
    pub fn undominated(&self) -> Undominated<'_> {
        let mut incumbents = self.scores_at(&self.incumbents);
        let mut undominated = Undominated::new(&self.scales, &self.reference());
        // In this order a point cuts the fewest boxes.
        incumbents.sort_by(|a, b| b.partial_cmp(a).unwrap_or(std::cmp::Ordering::Equal));
        incumbents.iter().for_each(|scores| undominated.add(scores));
        undominated
    }

    /// The scores that hypervolume is measured from.
    fn reference(&self) -> Vec<f64> {
        let all = extent(&self.scores_at(&Vec::from_iter(0..self.requested.len())));
        let mut reference: Vec<f64> = all.into_iter().map(|[worst, _]| worst).collect();
        // Repeats come in the rounds after these, since they might take a round's only point.
        let number = self.round.number + 1;
        let is_wide = number.is_multiple_of(ROUNDS_PER_WIDE_REFERENCE);
        // The goals take turns, or the end with the longest tail behind it would get every such round.
        let favoured = (number / ROUNDS_PER_WIDE_REFERENCE) as usize % reference.len().max(1);
        for (goal, [worst, best]) in self.front_extent.iter().enumerate() {
            let near = worst - REFERENCE_MARGIN * (best - worst);
            reference[goal] =
                if is_wide && goal != favoured { near.min(reference[goal]) } else { near };
        }
        reference
    }
}
