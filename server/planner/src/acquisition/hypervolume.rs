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
    let conditioned = beliefs.iter().map(|belief| Conditioned::new(belief, 0, 0)).collect();
    let bounds = vec![f64::INFINITY; beliefs[0].mean.len()];
    Box::new(KrigingBeliever { scales, conditioned, undominated, bounds })
}

struct KrigingBeliever<'a> {
    scales: &'a [Scale],
    /// One for each outcome.
    conditioned: Vec<Conditioned<'a>>,
    /// What the batch is expected to leave to be gained.
    undominated: Undominated<'a>,
    /// An upper bound on each candidate's gain, so that most need not be valued again.
    bounds: Vec<f64>,
}

impl KrigingBeliever<'_> {
    /// A candidate's marginal in each outcome, given the batch.
    fn marginals(&self, candidate: usize) -> Vec<Marginal> {
        let marginal = |outcome: &Conditioned| Marginal {
            mean: outcome.belief.mean[candidate],
            variance: outcome.variance(candidate),
        };
        self.conditioned.iter().map(marginal).collect()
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
        let expected = self.scales.iter().zip(self.marginals(candidate));
        if !instrument.is_unlike && expected.clone().all(|(scale, at)| scale.excess(at.mean) == 0.0)
        {
            let scores = expected.filter_map(|(scale, at)| scale.score(at.mean, 0.0));
            self.undominated.add(&Vec::from_iter(scores));
        }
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
            gains[best] = self.undominated.log_gain(&self.marginals(candidates[best]));
            (self.bounds[candidates[best]], is_exact[best]) = (gains[best], true);
        }
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.conditioned[0].variance(candidate)
    }
}
