//! A batch for several outcomes, built as if each of its points would turn out as expected: the
//! kriging believer of Ginsbourger, Le Riche and Carraro (2010).

use cokg_math::linalg::argmax;

use super::conditioned::Conditioned;
use super::{ReadingNoise, Scale, Undominated};
use crate::central::Belief;

/// A belief about each outcome, and the front, as the batch so far is expected to leave them.
pub(crate) struct Believer<'a> {
    scales: &'a [Scale],
    beliefs: &'a [Belief],
    conditioned: Vec<Conditioned<'a>>,
    undominated: Undominated<'a>,
    /// Each candidate's gain when that was last worked out. Gains fall as the batch grows.
    bounds: Vec<f64>,
}

impl<'a> Believer<'a> {
    /// An empty batch among `count` candidates.
    pub fn new(
        scales: &'a [Scale],
        beliefs: &'a [Belief],
        undominated: Undominated<'a>,
        count: usize,
    ) -> Self {
        let conditioned = beliefs.iter().map(|belief| Conditioned::new(belief, 0, 0)).collect();
        Self { scales, beliefs, conditioned, undominated, bounds: vec![f64::INFINITY; count] }
    }

    /// Adds an evaluation, with the noise of each outcome that it will measure.
    pub fn push(&mut self, candidate: usize, noises: &[Option<ReadingNoise>]) {
        for (conditioned, noise) in self.conditioned.iter_mut().zip(noises) {
            if let Some(noise) = noise {
                conditioned.push(candidate, *noise);
            }
        }
        let expected =
            || self.scales.iter().zip(self.beliefs).map(|(scale, at)| (scale, at.mean[candidate]));
        if expected().all(|(scale, mean)| scale.excess(mean) == 0.0) {
            let scores: Vec<f64> =
                expected().filter_map(|(scale, mean)| scale.score(mean, 0.0)).collect();
            self.undominated.add(&scores);
        }
    }

    fn log_gain(&self, candidate: usize) -> f64 {
        self.undominated.log_gain(|outcome| {
            (self.beliefs[outcome].mean[candidate], self.conditioned[outcome].variance(candidate))
        })
    }

    /// The best of `open`. Only those whose earlier gain could still be the best are weighed again.
    pub fn best(&mut self, open: &[usize]) -> Option<usize> {
        let mut is_fresh = vec![false; open.len()];
        loop {
            let position = argmax(open.iter().map(|at| self.bounds[*at]));
            let candidate = *open.get(position)?;
            if std::mem::replace(&mut is_fresh[position], true) {
                return Some(candidate);
            }
            self.bounds[candidate] = self.log_gain(candidate);
        }
    }
}
