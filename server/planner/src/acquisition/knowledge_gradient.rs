//! The knowledge gradient: how far evaluations are expected to raise the best mean.

use cokg_math::linalg::{top, vectorised};
use cokg_math::normal::expected_improvement;
use rayon::prelude::*;

use super::batch::{Batch, Effort, Instrument, Noise};
use super::conditioned::{Conditioned, Innovation, normals};
use super::envelope::expected_maximum;
use super::maxima::{GROUP, Maxima};
use crate::model::Belief;

/// The next result is sampled this much wider than it is, and reweighted. This importance sampling
/// pays because only the result's tails change which candidate is best.
const WIDENING: f64 = 1.7;
/// With this many samples the batch's other results are widened too. Once the best candidate is nearly
/// settled, it takes several surprises together to change it.
const PLENTY: usize = 1024;
/// The variance that widening those results adds, over the whole batch.
const ADDED_VARIANCE: f64 = 5.0;
/// Samples are doubled if the lines times the evaluations are at most this many.
const FEW_LINES: usize = 512;
/// This many of the best means always contend. They gain little on the incumbent, being its close
/// neighbours, but small surprises hand the lead to them.
const LEAST_CONTENDERS: usize = 32;

/// An empty batch that is valued by the knowledge gradient: exactly for its first evaluation, and by
/// quasi-Monte Carlo (q-KG) for the rest.
pub fn knowledge_gradient<'a>(belief: &'a Belief, mut effort: Effort) -> Box<dyn Batch + 'a> {
    let (size, lines) = (belief.mean.len(), contenders(belief, effort.tolerances.contender_share));
    // Few lines make samples cheap, just when rare events come to decide the gain.
    if lines.len() * effort.evaluations.max(4) <= FEW_LINES {
        effort.tolerances.samples *= 2;
        effort.tolerances.screening_samples *= 2;
    }
    let unit = (0..size).map(|at| belief.variance(at)).fold(1e-280, f64::max).sqrt();
    let height = |line: &usize| single((belief.mean[*line] - belief.mean[lines[0]]) / unit);
    let heights: Vec<f32> = lines.iter().map(height).collect();
    // A batch of one is valued exactly, and needs no samples.
    let count = if effort.evaluations > 1 { effort.tolerances.samples } else { 0 };
    let widened = |z: f64| ((WIDENING * z) as f32, log_weight(z, WIDENING).exp() as f32);
    let (base_samples, weights) = normals(count, 0, effort.seed).into_iter().map(widened).unzip();
    let mut covariances = Vec::with_capacity(lines.len() * size);
    for column in belief.covariance.as_slice().chunks(size) {
        let shared = column[lines[0]];
        covariances.extend(lines.iter().map(|line| column[*line] - shared));
    }
    let conditioned = Conditioned::new(belief, count, effort.seed);
    let maxima = Maxima::new(&heights, base_samples, weights);
    Box::new(KnowledgeGradient { conditioned, lines, covariances, maxima, unit, effort })
}

/// The candidates that could become the best, in decreasing order of their means. A candidate is left
/// out if it threatens the incumbent by less than `share` of the greatest threat.
fn contenders(belief: &Belief, share: f64) -> Vec<usize> {
    let order = top(&belief.mean, belief.mean.len());
    let threat = |&other: &usize| {
        let shared = 2.0 * belief.covariance[(other, order[0])];
        let spread = belief.variance(other) + belief.variance(order[0]) - shared;
        expected_improvement(belief.mean[other] - belief.mean[order[0]], spread)
    };
    let threats: Vec<f64> = order.iter().map(threat).collect();
    let enough = share * threats.iter().copied().fold(0.0, f64::max);
    let contends = |rank: &usize| *rank < LEAST_CONTENDERS || threats[*rank] >= enough;
    (0..order.len()).filter(contends).map(|rank| order[rank]).collect()
}

/// The logarithm of the weight of the standard normal draw `z`, once it is multiplied by `widening`.
fn log_weight(z: f64, widening: f64) -> f64 {
    widening.ln() + z * z * (1.0 - widening * widening) / 2.0
}

/// A number in single precision, without the subnormal numbers that slow vector code down.
#[inline(always)]
fn single(value: f64) -> f32 {
    if value.abs() > 1e-20 { value as f32 } else { 0.0 }
}

/// As a function of the next result, each candidate's mean is a line. This keeps the height of each
/// line in each sample of the batch's results.
///
/// Heights are measured from the incumbent's. What all lines share changes no maximum, and late in a
/// study it would use up the digits of single precision.
struct KnowledgeGradient<'a> {
    conditioned: Conditioned<'a>,
    /// The contenders, the incumbent first.
    lines: Vec<usize>,
    /// For each candidate, its covariance with each line given the batch.
    covariances: Vec<f64>,
    maxima: Maxima,
    /// What single-precision numbers are measured in.
    unit: f64,
    effort: Effort,
}

impl KnowledgeGradient<'_> {
    /// A candidate's covariance with each line, given the batch.
    fn column(&self, candidate: usize) -> &[f64] {
        &self.covariances[candidate * self.lines.len()..][..self.lines.len()]
    }

    /// Adds an innovation to the samples, or with `sign` −1 takes it out.
    fn apply(&mut self, Innovation { direction, samples, .. }: &Innovation, sign: f64) {
        let shared = direction[self.lines[0]];
        let moves: Vec<f64> =
            self.lines.iter().map(|line| sign * (direction[*line] - shared)).collect();
        let columns = self.covariances.chunks_exact_mut(moves.len()).zip(direction);
        vectorised(
            #[inline(always)]
            || {
                for (column, weight) in columns {
                    column.iter_mut().zip(&moves).for_each(|(entry, part)| *entry -= weight * part);
                }
            },
        );
        let slopes: Vec<f32> = moves.iter().map(|part| single(part / self.unit)).collect();
        let added = if samples.len() >= PLENTY { ADDED_VARIANCE } else { 0.0 };
        let widening = (1.0 + added / self.effort.evaluations.max(4) as f64).sqrt();
        self.maxima
            .reweight(samples.iter().map(|z| (sign * log_weight(*z, widening)).exp() as f32));
        self.maxima.shift(&slopes, &Vec::from_iter(samples.iter().map(|z| (widening * z) as f32)));
    }

    /// The knowledge gradient of one evaluation, while the batch is empty.
    fn exact_gain(&self, candidate: usize, noise: Noise) -> f64 {
        let (mean, column) = (&self.conditioned.belief.mean, self.column(candidate));
        let scale = self.conditioned.result_sd(candidate, noise).recip();
        let line = |at: usize| (mean[self.lines[at]] - mean[self.lines[0]], scale * column[at]);
        expected_maximum((0..self.lines.len()).map(line))
    }

    /// What one more evaluation would add, by the first `count` samples.
    fn sampled_gains(&self, count: usize, candidates: &[usize], noise: Noise) -> Vec<f64> {
        let score = |slopes: &mut [Vec<f32>; GROUP], (gains, group): (&mut [f64], &[usize])| {
            for (slopes, candidate) in slopes.iter_mut().zip(group) {
                let scale = (self.conditioned.result_sd(*candidate, noise) * self.unit).recip();
                let column = self.column(*candidate);
                vectorised(
                    #[inline(always)]
                    || {
                        for (slope, entry) in slopes.iter_mut().zip(column) {
                            *slope = single(scale * entry);
                        }
                    },
                );
            }
            let found = self.maxima.gains(count, slopes.each_ref().map(Vec::as_slice));
            for (gain, found) in gains.iter_mut().zip(found) {
                *gain = self.unit * f64::from(found.max(0.0));
            }
        };
        let mut gains = vec![0.0; candidates.len()];
        let groups = gains.par_chunks_mut(GROUP).zip(candidates.par_chunks(GROUP)).with_min_len(16);
        groups.for_each_init(|| std::array::from_fn(|_| vec![0.0; self.lines.len()]), score);
        gains
    }
}

impl Batch for KnowledgeGradient<'_> {
    fn push(&mut self, candidate: usize, instrument: &Instrument) {
        let added = self.conditioned.push(candidate, instrument.noise()).clone();
        self.apply(&added, 1.0);
    }

    fn remove(&mut self, position: usize) -> bool {
        let removed = self.conditioned.remove(position);
        self.apply(&removed, -1.0);
        true
    }

    fn gains(&mut self, candidates: &[usize], instrument: &Instrument, rough: bool) -> Vec<f64> {
        let (tolerances, noise) = (self.effort.tolerances, instrument.noise());
        if self.conditioned.innovations.is_empty() {
            return candidates.iter().map(|at| self.exact_gain(*at, noise)).collect();
        }
        let count = if rough { tolerances.screening_samples } else { tolerances.samples };
        self.sampled_gains(count, candidates, noise)
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.conditioned.variance(candidate)
    }
}
