//! The acquisition for several goals, a target or limits: expected hypervolume improvement.
//!
//! A batch is valued as if each of its points would turn out as expected, which is the kriging believer
//! of Ginsbourger, Le Riche and Carraro (2010).

use cokg_math::linalg::argmax;

use super::batch::{Batch, Instrument};
use super::conditioned::Conditioned;
use crate::model::{Belief, Marginal};
use crate::objective::{Scale, Undominated};

/// An empty batch whose gains are the logarithms of expected hypervolume improvements. `scales` and
/// `beliefs` have an entry for each outcome, and `undominated` has the scores that would be a gain.
pub fn hypervolume_improvement<'a>(
    scales: &'a [Scale],
    beliefs: &'a [Belief],
    undominated: Undominated<'a>,
) -> Box<dyn Batch + 'a> {
    Box::new(KrigingBeliever::new(scales, beliefs, undominated))
}

struct KrigingBeliever<'a> {
    scales: &'a [Scale],
    beliefs: &'a [Belief],
    conditioned: Vec<Conditioned<'a>>,
    members: Vec<(usize, Instrument)>,
    /// What there is to gain before the batch, and what the batch is expected to leave of that.
    before: Undominated<'a>,
    after: Undominated<'a>,
    /// An upper bound on each candidate's gain, so that most need not be valued again.
    bounds: Vec<f64>,
}

impl<'a> KrigingBeliever<'a> {
    fn new(scales: &'a [Scale], beliefs: &'a [Belief], before: Undominated<'a>) -> Self {
        let conditioned = beliefs.iter().map(|belief| Conditioned::new(belief, 0, 0)).collect();
        let (after, bounds) = (before.clone(), vec![f64::INFINITY; beliefs[0].mean.len()]);
        Self { scales, beliefs, conditioned, members: Vec::new(), before, after, bounds }
    }

    fn log_gain(&self, candidate: usize) -> f64 {
        let marginal = |(belief, conditioned): (&Belief, &Conditioned)| Marginal {
            mean: belief.mean[candidate],
            variance: conditioned.variance(candidate),
        };
        self.after
            .log_gain(&Vec::from_iter(self.beliefs.iter().zip(&self.conditioned).map(marginal)))
    }
}

impl Batch for KrigingBeliever<'_> {
    fn push(&mut self, candidate: usize, instrument: &Instrument) {
        for (outcome, conditioned) in self.conditioned.iter_mut().enumerate() {
            let Some(noise) = instrument.noises[outcome] else { continue };
            let moves = conditioned.push(candidate, noise).direction.clone();
            // A goal's gain can only fall with its variance, but a limit or a target may become surer.
            // A normal density grows at most as its standard deviation shrinks, and so does the gain.
            if !self.scales[outcome].is_convex() {
                for (at, (bound, moved)) in self.bounds.iter_mut().zip(moves).enumerate() {
                    *bound += 0.5 * (moved * moved / (conditioned.variance(at) + 1e-300)).ln_1p();
                }
            }
        }
        let expected = self.scales.iter().zip(self.beliefs.iter().map(|at| at.mean[candidate]));
        if expected.clone().all(|(scale, mean)| scale.excess(mean) == 0.0) {
            self.after
                .add(&Vec::from_iter(expected.filter_map(|(scale, at)| scale.score(at, 0.0))));
        }
        self.members.push((candidate, instrument.clone()));
    }

    fn remove(&mut self, position: usize) {
        self.members.remove(position);
        let old =
            std::mem::replace(self, Self::new(self.scales, self.beliefs, self.before.clone()));
        old.members.iter().for_each(|(candidate, instrument)| self.push(*candidate, instrument));
    }

    /// Only the greatest gain is sure to be exact. Any other may be an upper bound that lies below it.
    fn gains(&mut self, candidates: &[usize], _: &Instrument, _: bool) -> Vec<f64> {
        let mut gains: Vec<f64> = candidates.iter().map(|at| self.bounds[*at]).collect();
        let mut is_exact = vec![false; candidates.len()];
        loop {
            let best = argmax(gains.iter().copied());
            if is_exact.get(best) != Some(&false) {
                return gains;
            }
            (gains[best], is_exact[best]) = (self.log_gain(candidates[best]), true);
            self.bounds[candidates[best]] = gains[best];
        }
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.conditioned[0].variance(candidate)
    }
}
