//! Expected improvement on the best mean of an eligible candidate.

use cokg_math::normal::expected_improvement;

use super::conditioned::Conditioned;
use super::{Acquisition, Batch, Effort, ReadingNoise};
use crate::central::Belief;

/// Exact for one evaluation, and quasi-Monte Carlo (q-EI) for a batch. It ignores noise.
#[derive(Clone, Copy, Debug)]
pub struct ExpectedImprovement;

fn best_mean(belief: &Belief) -> f64 {
    belief.mean[belief.incumbent()]
}

impl Acquisition for ExpectedImprovement {
    fn single(&self, belief: &Belief, _: f64, _: Effort) -> Vec<f64> {
        let best = best_mean(belief);
        let worth =
            |(at, mean): (usize, &f64)| expected_improvement(mean - best, belief.variance(at));
        belief.mean.iter().enumerate().map(worth).collect()
    }

    fn batch<'a>(&self, belief: &'a Belief, effort: Effort) -> Box<dyn Batch + 'a> {
        let conditioned = Conditioned::new(belief, effort.tolerances.samples, effort.seed);
        Box::new(Samples { belief, conditioned, members: Vec::new(), effort })
    }
}

struct Samples<'a> {
    belief: &'a Belief,
    conditioned: Conditioned<'a>,
    members: Vec<usize>,
    effort: Effort,
}

impl Samples<'_> {
    /// A candidate's mean in each sample of the batch's values.
    fn means(&self, candidate: usize, count: usize) -> Vec<f64> {
        let mut means = vec![self.belief.mean[candidate]; count];
        for part in &self.conditioned.innovations {
            let slope = part.direction[candidate];
            means.iter_mut().zip(&part.samples).for_each(|(mean, z)| *mean += slope * z);
        }
        means
    }
}

impl Batch for Samples<'_> {
    fn push(&mut self, candidate: usize, _: ReadingNoise) {
        self.conditioned.push(candidate, 0.0.into());
        self.members.push(candidate);
    }

    fn remove(&mut self, position: usize) {
        self.conditioned.remove(position);
        self.members.remove(position);
    }

    fn gains(&self, candidates: &[usize], _: ReadingNoise, rough: bool) -> Vec<f64> {
        let tolerances = self.effort.tolerances;
        let count = if rough { tolerances.screening_samples / 2 } else { tolerances.samples };
        let mut bars = vec![best_mean(self.belief); count];
        for member in &self.members {
            bars.iter_mut()
                .zip(self.means(*member, count))
                .for_each(|(bar, value)| *bar = bar.max(value));
        }
        let gain = |candidate: &usize| {
            let over = |(mean, bar): (f64, &f64)| {
                expected_improvement(mean - bar, self.variance(*candidate))
            };
            self.means(*candidate, count).into_iter().zip(&bars).map(over).sum::<f64>()
                / count as f64
        };
        candidates.iter().map(gain).collect()
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.conditioned.variance(candidate)
    }
}
