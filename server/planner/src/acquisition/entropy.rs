//! Entropy search: what evaluations tell about the value of the maximum.
//!
//! It is the GIBBON lower bound (Moss, Leslie, González and Rayson 2021), which covers noise and
//! batches in closed form, given samples of the maximum.

use cokg_math::linalg::{Cholesky, Factor::Plain, Matrix, product};
use cokg_math::normal::{cdf, density};

use super::batch::{Batch, Effort, Instrument};
use super::conditioned::{Conditioned, normals};
use crate::model::Belief;

/// How many values of the maximum are sampled.
const MAXIMA: usize = 16;

/// An empty batch that is valued by max-value entropy search, in nats.
pub fn entropy_search<'a>(belief: &'a Belief, effort: Effort) -> Box<dyn Batch + 'a> {
    let conditioned = Conditioned::new(belief, 0, 0);
    Box::new(EntropySearch { shares: shares(belief, effort.seed), conditioned })
}

/// For each sampled maximum and candidate, the share of the variance that knowing the maximum removes.
fn shares(belief: &Belief, seed: u32) -> Vec<Vec<f64>> {
    let size = belief.mean.len();
    let draws: Vec<Vec<f64>> =
        (0..size).map(|dimension| normals(MAXIMA, dimension, seed)).collect();
    let draws = Matrix::from_fn(size, MAXIMA, |row, sample| draws[row][sample]);
    let factor = Cholesky::with_growing_jitter(&belief.covariance, 1e-8 * belief.covariance.amax());
    let paths =
        factor.map_or(Matrix::zeros(size, MAXIMA), |f| product(Plain(f.lower()), Plain(&draws)));
    let share = |maximum: f64, at: usize| {
        let gap =
            ((maximum - belief.mean[at]) / (belief.variance(at) + 1e-300).sqrt()).clamp(-8.0, 30.0);
        let hazard = density(gap) / cdf(gap);
        hazard * (gap + hazard)
    };
    let of_path = |sample: usize| {
        let maximum =
            (0..size).map(|at| belief.mean[at] + paths[(at, sample)]).fold(f64::MIN, f64::max);
        (0..size).map(|at| share(maximum, at)).collect()
    };
    (0..MAXIMA).map(of_path).collect()
}

struct EntropySearch<'a> {
    shares: Vec<Vec<f64>>,
    conditioned: Conditioned<'a>,
}

impl Batch for EntropySearch<'_> {
    fn push(&mut self, candidate: usize, instrument: &Instrument) {
        self.conditioned.push(candidate, instrument.noise());
    }

    fn remove(&mut self, position: usize) -> bool {
        self.conditioned.remove(position);
        true
    }

    fn gains(&mut self, candidates: &[usize], instrument: &Instrument, _: bool) -> Vec<f64> {
        let (belief, noise) = (self.conditioned.belief, instrument.noise());
        let gain = |&at: &usize| {
            let result_variance = belief.variance(at) + noise.at(belief, at) + 1e-300;
            let signal = belief.variance(at) / result_variance;
            let information =
                self.shares.iter().map(|sample| -0.5 * (-signal * sample[at]).ln_1p());
            // A result is worth less by what the rest of the batch already tells of it.
            let overlap = (self.conditioned.result_sd(at, noise) / result_variance.sqrt()).ln();
            information.sum::<f64>() / MAXIMA as f64 + overlap
        };
        candidates.iter().map(gain).collect()
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.conditioned.variance(candidate)
    }
}
