//! From the model of one outcome to what is wanted of that outcome.

use cokg_math::normal::log_chance_within;
use cokg_math::outcome::{Aim, NamedOutcome};
use cokg_math::posterior::Marginal;

use crate::model::Transform;

/// An exact result within this many standard deviations of a limit lies on the limit, and so meets it.
/// Counts often do, as with "at most 0 defects".
const ON_THE_LIMIT: f64 = 0.01;
/// Only a search that closes in on a limit brings an exact result within this many standard deviations.
const BESIDE_THE_LIMIT: f64 = 100.0;

/// Turns a model's values into scores, where greater is better, and into chances of meeting limits.
#[derive(Clone, Debug)]
pub struct Scale {
    outcome: NamedOutcome,
    transform: Transform,
    /// The least and the greatest of the model's values that meet the limits.
    limits: [f64; 2],
    /// Whether results come as close to a limit as one likes, with no sign that any lies exactly on it.
    nears_limits: bool,
}

impl Scale {
    /// For a model of `outcome` under `transform`. The model negates an outcome that is to be small.
    pub fn new(outcome: &NamedOutcome, transform: impl Into<Transform>) -> Self {
        let mut scale = Self {
            outcome: outcome.clone(),
            transform: transform.into(),
            limits: [0.0; 2],
            nears_limits: false,
        };
        let low = outcome.at_least.unwrap_or(f64::NEG_INFINITY);
        scale.limits = scale.between(low, outcome.at_most.unwrap_or(f64::INFINITY));
        scale
    }

    /// The same scale, once the model has these marginals at the evaluated points. If some lie just beside a
    /// limit, a lone one that seems to lie on it has only come close by chance, and may be on the wrong side.
    pub(super) fn given(self, results: &[Marginal]) -> Self {
        let count = |reach: f64| results.iter().filter(|at| self.straddles(**at, reach)).count();
        // Within one standard deviation, the gap from the limit may be the model's own error.
        let is_any_beside = count(BESIDE_THE_LIMIT) > count(1.0);
        Self { nears_limits: is_any_beside && count(ON_THE_LIMIT) < 2, ..self }
    }

    /// Whether an exact result with this marginal is taken to lie on a limit.
    pub(super) fn lies_on_a_limit(&self, result: Marginal) -> bool {
        !self.nears_limits && self.straddles(result, ON_THE_LIMIT)
    }

    /// Whether a limit lies within `reach` standard deviations of the mean.
    fn straddles(&self, Marginal { mean, variance }: Marginal, reach: f64) -> bool {
        let slack = reach * variance.sqrt();
        (self.excess(mean - slack) == 0.0) != (self.excess(mean + slack) == 0.0)
    }

    /// Whether the outcome has a goal or a target.
    pub fn has_aim(&self) -> bool {
        self.outcome.aim.is_some()
    }

    /// The model's values for the results from `low` to `high`.
    fn between(&self, low: f64, high: f64) -> [f64; 2] {
        let modelled = |result: f64| {
            let directed = self.outcome.direction().sign() * result;
            if result.is_finite() { self.transform.apply(directed) } else { directed }
        };
        let (first, second) = (modelled(low), modelled(high));
        [first.min(second), first.max(second)]
    }

    /// The result that a value of the model stands for.
    pub fn result(&self, value: f64) -> f64 {
        self.outcome.direction().sign() * self.transform.invert(value)
    }

    /// The worst score of the values within `margin` of `mean`; `None` if there is no aim.
    pub fn score(&self, mean: f64, margin: f64) -> Option<f64> {
        let aim = self.outcome.aim?;
        let [low, high] = [mean - margin, mean + margin].map(|value| aim.score(self.result(value)));
        Some(low.min(high))
    }

    /// How far a value lies beyond the limits, in the model's units.
    pub fn excess(&self, value: f64) -> f64 {
        (self.limits[0] - value).max(value - self.limits[1]).max(0.0)
    }

    /// The logarithm of the chance that a normal value meets the limits.
    pub fn log_chance(&self, Marginal { mean, variance }: Marginal) -> f64 {
        if !self.outcome.has_limits() {
            return 0.0;
        }
        log_chance_within(self.limits, mean, variance.sqrt())
    }

    /// Whether a score only ever gains from more variance, as that of a goal without limits does.
    pub(crate) fn is_convex(&self) -> bool {
        matches!(self.outcome.aim, Some(Aim::Goal(_))) && !self.outcome.has_limits()
    }

    /// The least and the greatest score that a result within the limits can have.
    pub(super) fn score_bounds(&self) -> [f64; 2] {
        let NamedOutcome { aim: Some(aim), at_least, at_most, .. } = self.outcome else {
            return [f64::NEG_INFINITY, f64::INFINITY];
        };
        let ends = [at_least.unwrap_or(f64::NEG_INFINITY), at_most.unwrap_or(f64::INFINITY)];
        let [first, second] = ends.map(|end| aim.score(end));
        let best = if matches!(aim, Aim::Target(_)) { 0.0 } else { first.max(second) };
        [first.min(second), best]
    }

    /// The least and the greatest value that meets the limits and scores `level` or more.
    pub(super) fn reaching(&self, level: f64) -> [f64; 2] {
        let [low, high] = match self.outcome.aim {
            Some(Aim::Target(target)) => self.between(target + level, target - level),
            _ => [self.transform.apply(level), f64::INFINITY],
        };
        [low, high].map(|end| end.clamp(self.limits[0], self.limits[1]))
    }

    /// How much a goal's score grows with the model's value, at `level`.
    pub(super) fn slope(&self, level: f64) -> f64 {
        (-self.transform.log_slope(level)).exp()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_result_does_not_lie_on_a_limit_that_others_have_closed_in_on() {
        let exact = |mean: f64| Marginal { mean, variance: 1e-12 };
        let lies_on_it = |others: &[f64]| {
            let results = Vec::from_iter([-1e-9].iter().chain(others).map(|at| exact(*at)));
            let scale = Scale::new(&NamedOutcome::new("purity", None, Some(0.0), None), None);
            scale.given(&results).lies_on_a_limit(results[0])
        };
        assert!(lies_on_it(&[1.0, -1.0]) && lies_on_it(&[0.0, -1e-5]));
        assert!(!lies_on_it(&[1.0, 1e-5]));
    }
}
