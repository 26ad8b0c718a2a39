//! A belief together with a batch of evaluations whose results are not yet known.
//!
//! Each evaluation contributes one standard normal innovation, and the mean would move by
//! `Σ directionᵢ · innovationᵢ`. Adding or removing an evaluation is a rank-one change, so the cost
//! of placing one does not grow with the square of the batch.

use cokg_math::linalg::add_scaled;
use cokg_math::normal::quantile;
use cokg_math::random::sobol;

use super::batch::Noise;
use crate::model::Belief;

/// The part of one evaluation's result that the earlier evaluations of the batch do not predict.
#[derive(Clone)]
pub(super) struct Innovation {
    /// What is evaluated.
    pub candidate: usize,
    /// Its standard deviation, in the outcome's units.
    sd: f64,
    /// How far the mean at each candidate moves per standard deviation of it.
    pub direction: Vec<f64>,
    /// Quasi-random samples of it, in standard deviations.
    pub samples: Vec<f64>,
}

pub(super) struct Conditioned<'a> {
    pub belief: &'a Belief,
    /// One for each evaluation, in the batch's order.
    pub innovations: Vec<Innovation>,
    variances: Vec<f64>,
    /// The samples of removed innovations, for the next ones to use.
    spare: Vec<Vec<f64>>,
    sample_count: usize,
    seed: u32,
}

/// Quasi-random standard normals. The first 2ᵏ of them are evenly spread, for every k.
pub(super) fn normals(count: usize, dimension: usize, seed: u32) -> Vec<f64> {
    (0..count).map(|index| quantile(sobol(index, dimension, seed))).collect()
}

impl<'a> Conditioned<'a> {
    /// An empty batch. Its samples leave Sobol dimension 0 for the caller's own.
    pub fn new(belief: &'a Belief, sample_count: usize, seed: u32) -> Self {
        let variances = (0..belief.mean.len()).map(|index| belief.variance(index)).collect();
        let (innovations, spare) = Default::default();
        Self { belief, innovations, variances, spare, sample_count, seed }
    }

    pub fn variance(&self, candidate: usize) -> f64 {
        self.variances[candidate].max(0.0)
    }

    /// The standard deviation of a further result at a candidate. The floor keeps rounding in
    /// the covariance from being magnified when there is no noise.
    pub fn result_sd(&self, candidate: usize, noise: Noise) -> f64 {
        let noise = noise.at(self.belief, candidate);
        (self.variance(candidate) + noise.max(1e-6 * self.belief.variance(candidate)) + 1e-300)
            .sqrt()
    }

    /// Adds an evaluation, and gives the innovation that is new in its result.
    pub fn push(&mut self, candidate: usize, noise: Noise) -> &Innovation {
        let mut direction = self.belief.covariance.column(candidate).as_slice().to_vec();
        for part in &self.innovations {
            add_scaled(&mut direction, -part.direction[candidate], &part.direction);
        }
        let sd = self.result_sd(candidate, noise);
        for (entry, variance) in direction.iter_mut().zip(&mut self.variances) {
            *entry /= sd;
            *variance -= *entry * *entry;
        }
        let fresh = || normals(self.sample_count, self.innovations.len() + 1, self.seed);
        let samples = self.spare.pop().unwrap_or_else(fresh);
        self.innovations.push(Innovation { candidate, sd, direction, samples });
        &self.innovations[self.innovations.len() - 1]
    }

    /// Removes an evaluation, and gives the innovation that only it had.
    ///
    /// Each later innovation takes back, by a Givens rotation, what the removed one had predicted of its
    /// result. The samples turn too, so that the other evaluations keep their sampled results.
    pub fn remove(&mut self, position: usize) -> Innovation {
        let mut removed = self.innovations.remove(position);
        for later in &mut self.innovations[position..] {
            let predicted = removed.direction[later.candidate];
            let sd = later.sd.hypot(predicted);
            let (cos, sin) = (later.sd / sd, predicted / sd);
            let turn = |(x, y): (&mut f64, &mut f64)| {
                (*x, *y) = (cos * *x + sin * *y, cos * *y - sin * *x);
            };
            later.direction.iter_mut().zip(&mut removed.direction).for_each(turn);
            later.samples.iter_mut().zip(&mut removed.samples).for_each(turn);
            later.sd = sd;
        }
        for (variance, part) in self.variances.iter_mut().zip(&removed.direction) {
            *variance += part * part;
        }
        self.spare.push(removed.samples.clone());
        removed
    }
}
