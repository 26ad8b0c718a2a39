//! Expected improvement on the best mean. It ignores noise.

use cokg_math::linalg::add_scaled;
use cokg_math::normal;

use super::batch::{Batch, Effort, Instrument, Noise};
use super::conditioned::Conditioned;
use crate::model::Belief;

/// An empty batch that is valued by expected improvement: exactly for its first evaluation, and by
/// quasi-Monte Carlo (q-EI) for the rest.
pub fn expected_improvement<'a>(belief: &'a Belief, effort: Effort) -> Box<dyn Batch + 'a> {
    let conditioned = Conditioned::new(belief, effort.tolerances.samples, effort.seed);
    Box::new(ExpectedImprovement { conditioned, effort })
}

struct ExpectedImprovement<'a> {
    conditioned: Conditioned<'a>,
    effort: Effort,
}

impl ExpectedImprovement<'_> {
    /// A candidate's mean in each of the first `count` samples of the batch's values.
    fn means(&self, candidate: usize, count: usize) -> Vec<f64> {
        let mut means = vec![self.conditioned.belief.mean[candidate]; count];
        for part in &self.conditioned.innovations {
            add_scaled(&mut means, part.direction[candidate], &part.samples[..count]);
        }
        means
    }
}

impl Batch for ExpectedImprovement<'_> {
    fn push(&mut self, candidate: usize, instrument: &Instrument) {
        // A result of an unlike objective is no improvement on this one, and tells little about it.
        let noise = if instrument.is_unlike { instrument.noise() } else { Noise::default() };
        self.conditioned.push(candidate, noise);
    }

    fn remove(&mut self, position: usize) -> bool {
        self.conditioned.remove(position);
        true
    }

    fn gains(&mut self, candidates: &[usize], _: &Instrument, rough: bool) -> Vec<f64> {
        let Conditioned { belief, innovations, .. } = &self.conditioned;
        let count = match rough {
            _ if innovations.is_empty() => 1,
            true => self.effort.tolerances.screening_samples,
            false => self.effort.tolerances.samples,
        };
        // In each sample, the value that a further evaluation has to beat.
        let mut bars = vec![belief.mean.iter().copied().fold(f64::MIN, f64::max); count];
        for means in innovations.iter().map(|member| self.means(member.candidate, count)) {
            bars.iter_mut().zip(means).for_each(|(bar, mean)| *bar = bar.max(mean));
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
