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

/// One independent part of the batch's results.
#[derive(Clone, Default)]
pub(super) struct Innovation {
    /// How far the mean at each candidate moves per unit of it.
    pub direction: Vec<f64>,
    /// Quasi-random samples of it.
    pub samples: Vec<f64>,
}

pub(super) struct Conditioned<'a> {
    belief: &'a Belief,
    pub innovations: Vec<Innovation>,
    /// The Cholesky factor of the results' covariance, row by row.
    factor: Vec<Vec<f64>>,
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
        let (innovations, factor, spare) = Default::default();
        Self { belief, innovations, factor, variances, spare, sample_count, seed }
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
        let mut row: Vec<f64> =
            self.innovations.iter().map(|part| part.direction[candidate]).collect();
        let mut direction = self.belief.covariance.column(candidate).as_slice().to_vec();
        for (part, weight) in self.innovations.iter().zip(&row) {
            add_scaled(&mut direction, -weight, &part.direction);
        }
        let sd = self.result_sd(candidate, noise);
        for (entry, variance) in direction.iter_mut().zip(&mut self.variances) {
            *entry /= sd;
            *variance -= *entry * *entry;
        }
        row.push(sd);
        self.factor.push(row);
        let fresh = || normals(self.sample_count, self.innovations.len() + 1, self.seed);
        let samples = self.spare.pop().unwrap_or_else(fresh);
        self.innovations.push(Innovation { direction, samples });
        &self.innovations[self.innovations.len() - 1]
    }

    /// Removes an evaluation, and gives the innovation that only it had.
    ///
    /// Givens rotations make the factor triangular again. They turn the samples too, so that the other
    /// evaluations keep their sampled results.
    pub fn remove(&mut self, position: usize) -> Innovation {
        self.factor.remove(position);
        for index in position..self.factor.len() {
            let (a, b) = (self.factor[index][index], self.factor[index][index + 1]);
            let (cos, sin) = (a / a.hypot(b), b / a.hypot(b));
            let turn =
                |x: &mut f64, y: &mut f64| (*x, *y) = (cos * *x + sin * *y, cos * *y - sin * *x);
            for row in &mut self.factor[index..] {
                let [x, y] =
                    row.get_disjoint_mut([index, index + 1]).expect("rows below are longer");
                turn(x, y);
            }
            self.factor[index].pop();
            let (left, right) = self.innovations.split_at_mut(index + 1);
            let (x, y) = (&mut left[index], &mut right[0]);
            x.direction.iter_mut().zip(&mut y.direction).for_each(|(x, y)| turn(x, y));
            x.samples.iter_mut().zip(&mut y.samples).for_each(|(x, y)| turn(x, y));
        }
        let removed = self.innovations.pop().unwrap_or_default();
        for (variance, part) in self.variances.iter_mut().zip(&removed.direction) {
            *variance += part * part;
        }
        self.spare.push(removed.samples.clone());
        removed
    }
}
