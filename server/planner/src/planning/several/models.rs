//! The models of the outcomes that some site has measured, seen together.

use std::collections::BTreeSet;

use cokg_math::outcome::SURE;
use cokg_math::pareto::{extent, front, proper_front};
use cokg_math::space::Point;

use crate::acquisition::{Scale, Undominated};
use crate::central::Fused;
use crate::planning::Round;
use crate::planning::knowledge::Knowledge;

/// Hypervolume is measured from this share of the front's range below its worst scores, so that
/// its ends count too.
const REFERENCE_MARGIN: f64 = 0.1;
/// In one round of this many it is measured from the worst of all candidates instead, in all goals
/// but one. That fills the front in more slowly, but finds the branches that lie beyond its ends.
const ROUNDS_PER_WIDE_REFERENCE: u32 = 3;
/// A point sets an end of the front only if it gains this share of what it loses.
const LEAST_RATE: f64 = 0.01;
/// An exact result within this many standard deviations of a limit lies on it, and so meets it.
/// Counts often do.
const ON_THE_LIMIT: f64 = 0.01;

/// The mean and the variance of each measured outcome at one point.
pub(super) type Moments = Vec<(f64, f64)>;

pub(super) struct Models<'a> {
    /// One for each outcome of the study.
    all: &'a [Knowledge<'a>],
    /// The positions of those that some site has a result for.
    pub positions: Vec<usize>,
    /// One for each of those.
    pub measured: Vec<&'a Knowledge<'a>>,
    pub scales: Vec<Scale>,
    /// The candidates that were assigned, and have a result for some outcome.
    pub evaluated: Vec<usize>,
    /// For each measured outcome without noise, the most variance that a point which was read has.
    exact_below: Vec<f64>,
    /// The candidates that were evaluated, surely meet the limits, and are dominated by no other such.
    pub incumbents: Vec<usize>,
    /// The worst and the best score in each goal along the front, as far as the incumbents and the
    /// candidates that are likely to meet the limits show it. `None` until it has two points.
    front_extent: Option<Vec<[f64; 2]>>,
}

impl<'a> Models<'a> {
    pub fn new(all: &'a [Knowledge<'a>]) -> Self {
        let positions: Vec<usize> = (0..all.len()).filter(|at| all[*at].results() > 0).collect();
        let measured: Vec<&Knowledge> = positions.iter().map(|at| &all[*at]).collect();
        let scale = |at: &usize| {
            Scale::new(&all[*at].round.method.outcomes[*at], all[*at].fused().and_then(Fused::warp))
        };
        let exact_below = |knowledge: &&Knowledge| match knowledge.is_deterministic() {
            _ if knowledge.is_flat => f64::INFINITY,
            true => knowledge.variance_if_read(),
            false => 0.0,
        };
        let evaluated: BTreeSet<usize> =
            measured.iter().flat_map(|at| at.evaluated.clone()).collect();
        let mut models = Self {
            scales: positions.iter().map(scale).collect(),
            exact_below: measured.iter().map(exact_below).collect(),
            evaluated: evaluated.into_iter().collect(),
            all,
            positions,
            measured,
            incumbents: Vec::new(),
            front_extent: None,
        };
        models.incumbents = models.find_incumbents();
        models.front_extent = models.find_front_extent();
        models
    }

    /// The model of the first outcome that has been measured, or else of the first of all.
    pub fn first(&self) -> &'a Knowledge<'a> {
        self.measured.first().copied().unwrap_or(&self.all[0])
    }

    pub fn round(&self) -> &'a Round {
        self.first().round
    }

    /// Whether all results so far are alike, or there are none.
    pub fn are_flat(&self) -> bool {
        self.measured.iter().all(|knowledge| knowledge.is_flat)
    }

    pub fn at_candidate(&self, candidate: usize) -> Moments {
        self.measured.iter().map(|knowledge| knowledge.moments[candidate]).collect()
    }

    pub fn predict(&self, points: &[Point]) -> Vec<Moments> {
        let features = self.round().method.space.features(points);
        let each: Vec<_> = self.measured.iter().map(|at| at.surface.predict(&features)).collect();
        (0..points.len()).map(|point| each.iter().map(|outcome| outcome[point]).collect()).collect()
    }

    /// The logarithm of the chance that a point meets the limits of the measured outcomes.
    pub fn log_chance(&self, moments: &[(f64, f64)]) -> f64 {
        let of_outcome = |(outcome, &(mean, variance)): (usize, &(f64, f64))| {
            let (scale, slack) = (&self.scales[outcome], ON_THE_LIMIT * variance.sqrt());
            let [below, above] = [mean - slack, mean + slack].map(|at| scale.excess(at) == 0.0);
            let is_on_it = below != above && variance < self.exact_below[outcome];
            if is_on_it { 0.0 } else { scale.log_chance((mean, variance)) }
        };
        moments.iter().enumerate().map(of_outcome).sum()
    }

    /// A score for each goal, at the mean.
    fn scores(&self, moments: &[(f64, f64)]) -> Vec<f64> {
        self.scales.iter().zip(moments).filter_map(|(scale, at)| scale.score(at.0, 0.0)).collect()
    }

    /// The same, if the point more likely meets the limits than not.
    pub fn scores_if_likely(&self, moments: &[(f64, f64)]) -> Option<Vec<f64>> {
        (self.log_chance(moments).exp() >= 0.5).then(|| self.scores(moments))
    }

    fn scores_at(&self, candidates: &[usize]) -> Vec<Vec<f64>> {
        candidates.iter().map(|at| self.scores(&self.at_candidate(*at))).collect()
    }

    fn find_incumbents(&self) -> Vec<usize> {
        let is_sure = |at: &&usize| self.log_chance(&self.at_candidate(**at)).exp() >= SURE;
        let sure: Vec<usize> = self.evaluated.iter().filter(is_sure).copied().collect();
        front(&self.scores_at(&sure)).into_iter().map(|at| sure[at]).collect()
    }

    /// The scores that would extend the incumbents' front.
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
        let all = self.scores_at(&Vec::from_iter(0..self.round().candidates().count()));
        let worst_of_all = extent(&all).into_iter().map(|[worst, _]| worst);
        let Some(front) = &self.front_extent else { return worst_of_all.collect() };
        // Repeats come in every third round too, and would take a round's only point.
        let number = self.round().number + u32::from(self.round().ready.len() == 1);
        let is_wide = number.is_multiple_of(ROUNDS_PER_WIDE_REFERENCE);
        // The goals take turns, or the end with the longest tail behind it would get every such round.
        let favoured = (number / ROUNDS_PER_WIDE_REFERENCE) as usize % front.len();
        let below = |(goal, ([worst, best], lowest)): (usize, ([f64; 2], f64))| {
            let near = worst - REFERENCE_MARGIN * (best - worst);
            if is_wide && goal != favoured { near.min(lowest) } else { near }
        };
        front.iter().copied().zip(worst_of_all).enumerate().map(below).collect()
    }

    fn find_front_extent(&self) -> Option<Vec<[f64; 2]>> {
        let candidates = (0..self.round().candidates().count()).map(|at| self.at_candidate(at));
        let likely: Vec<Vec<f64>> =
            candidates.filter_map(|at| self.scores_if_likely(&at)).collect();
        let members = |all: &[Vec<f64>]| {
            Vec::from_iter(proper_front(all, LEAST_RATE).into_iter().map(|at| all[at].clone()))
        };
        let known = [members(&likely), members(&self.scores_at(&self.incumbents))].concat();
        (known.len() > 1 && known[0].len() > 1).then(|| extent(&known))
    }

    /// For each outcome of the study, the range of its score along the front, if it is one of several
    /// goals; otherwise 0.
    pub fn front_ranges(&self) -> Vec<f64> {
        let goals = self.positions.iter().zip(&self.scales).filter(|(_, scale)| scale.has_aim());
        let mut ranges = vec![0.0; self.all.len()];
        for ((outcome, _), [worst, best]) in goals.zip(self.front_extent.iter().flatten()) {
            ranges[*outcome] = best - worst;
        }
        ranges
    }
}
