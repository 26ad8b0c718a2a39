//! Entropy search: what evaluations tell about the value of the maximum.
//!
//! It is the GIBBON lower bound (Moss, Leslie, González and Rayson 2021), which covers noise and
//! batches in closed form, given samples of the maximum.

use cokg_math::linalg::{Cholesky, Factor::Plain, Matrix, product};
use cokg_math::normal::{cdf, density};

use super::conditioned::{Conditioned, normals};
use super::{Acquisition, Batch, Effort, ReadingNoise};
use crate::central::Belief;

const MAXIMA: usize = 16;

/// Max-value entropy search, in nats.
#[derive(Clone, Copy, Debug)]
pub struct EntropySearch;

/// For each sampled maximum and candidate, the share of the variance that knowing it removes.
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

fn information(belief: &Belief, shares: &[Vec<f64>], at: usize, noise: f64) -> f64 {
    let signal = belief.variance(at) / (belief.variance(at) + noise + 1e-300);
    shares.iter().map(|sample| -0.5 * (-signal * sample[at]).ln_1p()).sum::<f64>() / MAXIMA as f64
}

impl Acquisition for EntropySearch {
    fn single(&self, belief: &Belief, noise: f64, effort: Effort) -> Vec<f64> {
        let shares = shares(belief, effort.seed);
        (0..belief.mean.len()).map(|at| information(belief, &shares, at, noise)).collect()
    }

    fn batch<'a>(&self, belief: &'a Belief, effort: Effort) -> Box<dyn Batch + 'a> {
        let (shares, conditioned) = (shares(belief, effort.seed), Conditioned::new(belief, 0, 0));
        Box::new(Bound { belief, shares, conditioned })
    }
}

struct Bound<'a> {
    belief: &'a Belief,
    shares: Vec<Vec<f64>>,
    conditioned: Conditioned<'a>,
}

impl Batch for Bound<'_> {
    fn push(&mut self, candidate: usize, noise: ReadingNoise) {
        self.conditioned.push(candidate, noise);
    }

    fn remove(&mut self, position: usize) {
        self.conditioned.remove(position);
    }

    fn gains(&self, candidates: &[usize], noise: ReadingNoise, _: bool) -> Vec<f64> {
        let gain = |at: &usize| {
            let variance = noise.at(self.belief, *at);
            let alone = (self.belief.variance(*at) + variance + 1e-300).sqrt();
            let overlap = (self.conditioned.result_sd(*at, noise) / alone).ln();
            information(self.belief, &self.shares, *at, variance) + overlap
        };
        candidates.iter().map(gain).collect()
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.conditioned.variance(candidate)
    }
}
