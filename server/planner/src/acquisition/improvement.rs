//! Expected improvement on the best mean of an eligible candidate. It ignores noise.

use cokg_math::linalg::add_scaled;
use cokg_math::normal;

use super::batch::{Batch, Effort, Instrument, Noise};
use super::conditioned::Conditioned;
use crate::model::Belief;

/// An empty batch that is valued by expected improvement: exactly for its first evaluation, and by
/// quasi-Monte Carlo (q-EI) for the rest.
pub fn expected_improvement<'a>(belief: &'a Belief, effort: Effort) -> Box<dyn Batch + 'a> {
    let conditioned = Conditioned::new(belief, effort.tolerances.samples, effort.seed);
    Box::new(ExpectedImprovement { belief, conditioned, members: Vec::new(), effort })
}

struct ExpectedImprovement<'a> {
    belief: &'a Belief,
    conditioned: Conditioned<'a>,
    /// The batch's candidates.
    members: Vec<usize>,
    effort: Effort,
}

impl ExpectedImprovement<'_> {
    /// A candidate's mean in each of the first `count` samples of the batch's values.
    fn means(&self, candidate: usize, count: usize) -> Vec<f64> {
        let mut means = vec![self.belief.mean[candidate]; count];
        for part in &self.conditioned.innovations {
            add_scaled(&mut means, part.direction[candidate], &part.samples[..count]);
        }
        means
    }
}

impl Batch for ExpectedImprovement<'_> {
    fn push(&mut self, candidate: usize, _: &Instrument) {
        self.conditioned.push(candidate, Noise::default());
        self.members.push(candidate);
    }

    fn remove(&mut self, position: usize) {
        self.conditioned.remove(position);
        self.members.remove(position);
    }

    fn gains(&mut self, candidates: &[usize], _: &Instrument, rough: bool) -> Vec<f64> {
        let count = match rough {
            _ if self.members.is_empty() => 1,
            true => self.effort.tolerances.screening_samples / 2,
            false => self.effort.tolerances.samples,
        };
        // In each sample, the value that a further evaluation has to beat.
        let mut bars = vec![self.belief.mean[self.belief.incumbent()]; count];
        for member in &self.members {
            bars.iter_mut()
                .zip(self.means(*member, count))
                .for_each(|(bar, at)| *bar = bar.max(at));
        }
        let gain = |&candidate: &usize| {
            let (means, variance) = (self.means(candidate, count), self.variance(candidate));
            let over =
                |(mean, bar): (&f64, &f64)| normal::expected_improvement(mean - bar, variance);
            means.iter().zip(&bars).map(over).sum::<f64>() / count as f64
        };
        candidates.iter().map(gain).collect()
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.conditioned.variance(candidate)
    }
}
