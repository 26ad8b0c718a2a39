//! The points that a round weighs, and what may be done with each.

use std::collections::HashSet;

use cokg_math::candidates::{MAX_CANDIDATES, grid};
use cokg_math::linalg::{Matrix, argmax};
use cokg_math::method::{AnswerRule, CandidateRule, NoiseRule, Strategy};
use cokg_math::space::{Point, Space, key};
use rand::Rng;

use super::Round;
use super::knowledge::Knowledge;
use super::search::search;
use crate::central::Repeatability;

/// The survey's candidates, in their order, and then any that were searched for.
pub(super) struct Options {
    pub points: Vec<Point>,
    pub features: Matrix,
    /// The surface's mean and variance at each.
    pub moments: Vec<(f64, f64)>,
    /// Where each pass of the search begins; the first is the survey's.
    pub passes: Vec<usize>,
    /// Whether each could be the answer.
    pub eligible: Vec<bool>,
    /// Whether each may be assigned.
    pub open: Vec<bool>,
}

impl Options {
    pub fn new(knowledge: &Knowledge, rng: &mut impl Rng) -> Self {
        let (round, space) = (knowledge.round, &knowledge.round.method.space);
        let is_adaptive = matches!(round.method.candidates, CandidateRule::Adaptive(_));
        let Some(fused) = knowledge.fused().filter(|_| is_adaptive) else {
            return Self::with(knowledge, Vec::new());
        };
        let options = Self::with(knowledge, search(knowledge, fused, rng));
        match options.is_short(round).then(|| whole_space(space)).flatten() {
            Some(all) => Self::with(knowledge, vec![predicted(knowledge, all)]),
            None => options,
        }
    }

    /// Whether fewer are open than the round has points to choose.
    pub fn is_short(&self, round: &Round) -> bool {
        self.open.iter().filter(|open| **open).count() < round.ready.len()
    }

    /// The survey's candidates and these passes, each point with its mean and variance.
    pub fn with(knowledge: &Knowledge, found: Vec<Vec<(Point, (f64, f64))>>) -> Self {
        let round = knowledge.round;
        let (mut points, mut moments) =
            (round.candidates().points().to_vec(), knowledge.moments.clone());
        let mut seen: HashSet<_> = points.iter().map(|point| key(point)).collect();
        let mut passes = vec![0];
        for pass in found {
            passes.push(points.len());
            for (point, moment) in pass.into_iter().filter(|(point, _)| seen.insert(key(point))) {
                points.push(point);
                moments.push(moment);
            }
        }
        let features = round.method.space.features(&points);
        let mut options =
            Self { points, features, moments, passes, eligible: Vec::new(), open: Vec::new() };
        options.eligible = options.eligibility(knowledge);
        options.open = options.openness(knowledge);
        options
    }

    /// A point may be the answer if it was evaluated. Where readings are shown to be noisy, so may
    /// one that the model knows as well as a reading would, and under the paper's rules any other,
    /// unless evaluations fail near it.
    fn eligibility(&self, knowledge: &Knowledge) -> Vec<bool> {
        let round = knowledge.round;
        if knowledge.evaluated.is_empty() {
            return round.outcomes.allowed(&round.method.space, &self.features);
        }
        let alone = round.method.strategy == Strategy::Independent && knowledge.fused().is_some();
        let is_noisy = knowledge.fused().is_some_and(|fused| {
            let repeatability = fused.hyperparameters().repeatability;
            matches!(repeatability, Repeatability::Noisy(_)) || !knowledge.estimates_noise()
        });
        let limit = if round.method.answer != AnswerRule::Fused && !alone {
            f64::INFINITY
        } else if is_noisy {
            knowledge.typical_noise() / knowledge.overconfidence()
        } else {
            knowledge.variance_if_read()
        };
        let near_failure = round.outcomes.near_failure(&round.method.space, &self.features);
        let is_known = |((_, variance), risky): (&(f64, f64), bool)| *variance < limit && !risky;
        let mut eligible: Vec<bool> = self.moments.iter().zip(near_failure).map(is_known).collect();
        knowledge.evaluated.iter().for_each(|at| eligible[*at] = true);
        eligible
    }

    /// A point may be assigned if it keeps away from failures, and is new or need not be.
    fn openness(&self, knowledge: &Knowledge) -> Vec<bool> {
        let (round, mut open) = (knowledge.round, vec![false; self.points.len()]);
        let needs_new_points = knowledge.needs_new_points();
        let unread = knowledge.variance_if_read();
        let mut used: HashSet<_> =
            round.pending.iter().chain(round.outcomes.failed()).map(|at| key(at)).collect();
        used.extend(knowledge.evaluated.iter().map(|at| key(&self.points[*at])));
        let is_new = |at: &usize| {
            let point = &self.points[*at];
            let was_assigned = round.method.noise == NoiseRule::None && round.outcomes.has(point);
            self.moments[*at].1 >= unread && !used.contains(&key(point)) && !was_assigned
        };
        let useful: Vec<usize> =
            (0..open.len()).filter(|at| !needs_new_points || is_new(at)).collect();
        let allowed =
            round.outcomes.allowed(&round.method.space, &self.features.select_rows(&useful));
        for (at, is_allowed) in useful.into_iter().zip(allowed) {
            open[at] = is_allowed;
        }
        open
    }

    /// The eligible point whose mean, less `caution` standard deviations, is best.
    pub fn best(&self, caution: f64) -> usize {
        self.best_by(&self.moments, caution)
    }

    /// The same by other means and variances, which may cover the survey's candidates alone.
    pub fn best_by(&self, moments: &[(f64, f64)], caution: f64) -> usize {
        let score = |((mean, variance), eligible): (&(f64, f64), &bool)| match eligible {
            true => mean - caution * variance.sqrt(),
            false => f64::NEG_INFINITY,
        };
        argmax(moments.iter().zip(&self.eligible).map(score))
    }
}

/// Every point of a space that is small enough. Its last untried ones are too few for a search to
/// be sure to meet.
pub(super) fn whole_space(space: &Space) -> Option<Vec<Point>> {
    space.size().filter(|size| *size <= MAX_CANDIDATES as f64).map(|_| grid(space, MAX_CANDIDATES))
}

/// Each point with the surface's mean and variance there.
pub(super) fn predicted(knowledge: &Knowledge, points: Vec<Point>) -> Vec<(Point, (f64, f64))> {
    let moments = knowledge.surface.predict(&knowledge.round.method.space.features(&points));
    points.into_iter().zip(moments).collect()
}
