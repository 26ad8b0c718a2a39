//! The knowledge gradient: how far evaluations are expected to raise the best mean.

use cokg_common::linalg::{argmax, top};
use cokg_common::normal::expected_improvement;
use rayon::prelude::*;

use super::conditioned::{Conditioned, Innovation, normals};
use super::envelope::Envelope;
use super::maxima::{GROUP, Maxima};
use super::{Acquisition, Batch, Effort};
use crate::central::Belief;

/// The last result is sampled this much wider than it is, and reweighted, since only its tails
/// change the best candidate.
const WIDENING: f64 = 1.7;

/// Exact for one evaluation, and quasi-Monte Carlo (q-KG) for a batch.
#[derive(Clone, Copy, Debug)]
pub struct KnowledgeGradient;

/// The candidates that could become the best, in decreasing order of their means.
fn contenders(belief: &Belief, share: f64) -> Vec<usize> {
    let best = argmax(belief.mean.iter().copied());
    let threat = |other: usize| {
        let shared = 2.0 * belief.covariance[(other, best)];
        let spread = belief.variance(other) + belief.variance(best) - shared;
        expected_improvement(belief.mean[other] - belief.mean[best], spread)
    };
    let threats: Vec<f64> = (0..belief.mean.len()).map(threat).collect();
    let enough = share * threats.iter().copied().fold(0.0, f64::max);
    let mut order = top(&belief.mean, threats.len());
    // Close neighbours of the best threaten it little, yet small surprises hand the lead to them.
    let mut rank = 0..;
    order.retain(|candidate| rank.next() < Some(32) || threats[*candidate] >= enough);
    order
}

impl Acquisition for KnowledgeGradient {
    fn single(&self, belief: &Belief, noise: f64, effort: Effort) -> Vec<f64> {
        let lines = contenders(belief, effort.tolerances.contender_share);
        let (means, size) = (lines.iter().map(|line| belief.mean[*line]), belief.mean.len());
        let intercepts: Vec<f64> = means.map(|mean| mean - belief.mean[lines[0]]).collect();
        let (mut envelope, unconditioned) = (Envelope::default(), Conditioned::new(belief, 0, 0));
        let gain = |(candidate, column): (usize, &[f64])| {
            let scale = unconditioned.result_sd(candidate, noise).recip();
            envelope.expected_gain(&intercepts, lines.iter().map(|line| scale * column[*line]))
        };
        belief.covariance.as_slice().chunks(size).enumerate().map(gain).collect()
    }

    fn batch<'a>(&self, belief: &'a Belief, effort: Effort) -> Box<dyn Batch + 'a> {
        let Effort { tolerances, seed } = effort;
        let lines = contenders(belief, tolerances.contender_share);
        let unit =
            (0..belief.mean.len()).map(|at| belief.variance(at)).fold(1e-280, f64::max).sqrt();
        let height = |line: &usize| single((belief.mean[*line] - belief.mean[lines[0]]) / unit);
        let heights: Vec<f32> = lines.iter().map(height).collect();
        let draws = normals(tolerances.samples, 0, seed);
        let weight =
            |z: &f64| (WIDENING * (z * z * (1.0 - WIDENING * WIDENING) / 2.0).exp()) as f32;
        let (tilts, weights) = draws.iter().map(|z| ((WIDENING * z) as f32, weight(z))).unzip();
        let mut covariances = Vec::with_capacity(lines.len() * belief.mean.len());
        for column in belief.covariance.as_slice().chunks(belief.mean.len()) {
            covariances.extend(lines.iter().map(|line| column[*line]));
        }
        Box::new(Samples {
            conditioned: Conditioned::new(belief, tolerances.samples, seed),
            maxima: Maxima::new(&heights, tilts, weights),
            covariances,
            lines,
            unit,
            effort,
        })
    }
}

/// In single precision, without the subnormal numbers that slow vector code down.
#[inline(always)]
fn single(value: f64) -> f32 {
    if value.abs() > 1e-20 { value as f32 } else { 0.0 }
}

/// Samples of the contenders' means after the batch.
struct Samples<'a> {
    conditioned: Conditioned<'a>,
    lines: Vec<usize>,
    /// For each candidate, its covariance with each contender given the batch.
    covariances: Vec<f64>,
    maxima: Maxima,
    /// What single-precision numbers are measured in.
    unit: f64,
    effort: Effort,
}

impl Samples<'_> {
    /// Adds an innovation to the samples, or with `sign` −1 takes it out.
    fn apply(&mut self, Innovation { direction, samples }: &Innovation, sign: f64) {
        let moves: Vec<f64> = self.lines.iter().map(|line| sign * direction[*line]).collect();
        let columns = self.covariances.chunks_exact_mut(moves.len()).zip(direction);
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                for (column, weight) in columns {
                    column.iter_mut().zip(&moves).for_each(|(entry, part)| *entry -= weight * part);
                }
            },
        );
        let slopes: Vec<f32> = moves.iter().map(|part| single(part / self.unit)).collect();
        self.maxima.shift(&slopes, &samples.iter().map(|z| *z as f32).collect::<Vec<_>>());
    }
}

impl Batch for Samples<'_> {
    fn push(&mut self, candidate: usize, noise: f64) {
        let added = self.conditioned.push(candidate, noise).clone();
        self.apply(&added, 1.0);
    }

    fn remove(&mut self, position: usize) {
        let removed = self.conditioned.remove(position);
        self.apply(&removed, -1.0);
    }

    fn gains(&self, candidates: &[usize], noise: f64, rough: bool) -> Vec<f64> {
        let (tolerances, lines) = (self.effort.tolerances, self.lines.len());
        let leaders = self.maxima.leaders(if rough {
            tolerances.screening_samples
        } else {
            tolerances.samples
        });
        let score = |slopes: &mut [Vec<f32>; GROUP], (gains, group): (&mut [f64], &[usize])| {
            for (slopes, candidate) in slopes.iter_mut().zip(group) {
                let scale = (self.conditioned.result_sd(*candidate, noise) * self.unit).recip();
                let column = &self.covariances[candidate * lines..][..lines];
                pulp::Arch::new().dispatch(
                    #[inline(always)]
                    || {
                        slopes
                            .iter_mut()
                            .zip(column)
                            .for_each(|(slope, entry)| *slope = single(scale * entry))
                    },
                );
            }
            let found = self.maxima.gains(&leaders, slopes.each_ref().map(Vec::as_slice));
            gains
                .iter_mut()
                .zip(found)
                .for_each(|(gain, found)| *gain = self.unit * f64::from(found.max(0.0)));
        };
        let mut gains = vec![0.0; candidates.len()];
        let groups = gains.par_chunks_mut(GROUP).zip(candidates.par_chunks(GROUP)).with_min_len(16);
        groups.for_each_init(|| std::array::from_fn(|_| vec![0.0; lines]), score);
        gains
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.conditioned.variance(candidate)
    }
}
