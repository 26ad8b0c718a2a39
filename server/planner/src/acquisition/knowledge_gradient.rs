//! The knowledge gradient: how far evaluations are expected to raise the mean at the answer.
//!
//! The answer is an eligible candidate or one of the batch. When all are eligible this is the usual
//! knowledge gradient, and without noise it is the expected improvement.

use cokg_math::linalg::{top, vectorised};
use cokg_math::normal::{density, expected_improvement};
use rayon::prelude::*;

use super::conditioned::{Conditioned, Innovation, normals};
use super::envelope::Envelope;
use super::maxima::{GROUP, Maxima};
use super::{Acquisition, Batch, Effort, ReadingNoise};
use crate::central::Belief;

/// The last result is sampled this much wider than it is, and reweighted, since only its tails
/// change the best candidate.
const WIDENING: f64 = 1.7;

/// With this many samples the other results are widened too. Once the best candidate is nearly
/// settled, it takes several surprises together to change it.
const PLENTY: usize = 2048;
/// The variance that this adds, over all of a batch's results.
const ADDED_VARIANCE: f64 = 5.0;
/// The most times that samples are multiplied when few candidates contend.
const MAX_BOOST: usize = 8;

/// The trapezoid rule that screens single evaluations. It is within about 1%, and within 10% for
/// a gain that takes a surprise of five standard deviations.
const NODES: usize = 64;
const NODE_SPACING: f64 = 0.2;

/// For one evaluation, exact at the best candidates and by quadrature at the rest. For a batch,
/// quasi-Monte Carlo (q-KG).
#[derive(Clone, Copy, Debug)]
pub struct KnowledgeGradient;

/// The eligible candidates that could become the best, in decreasing order of their means.
fn contenders(belief: &Belief, share: f64) -> Vec<usize> {
    let best = belief.incumbent();
    let threat = |other: usize| {
        let shared = 2.0 * belief.covariance[(other, best)];
        let spread = belief.variance(other) + belief.variance(best) - shared;
        expected_improvement(belief.mean[other] - belief.mean[best], spread)
    };
    let threats: Vec<f64> = (0..belief.mean.len()).map(threat).collect();
    let mut order = top(&belief.mean, threats.len());
    order.retain(|candidate| belief.eligible[*candidate]);
    let enough = share * order.iter().map(|candidate| threats[*candidate]).fold(0.0, f64::max);
    // Close neighbours of the best threaten it little, yet small surprises hand the lead to them.
    let mut rank = 0..;
    order.retain(|candidate| rank.next() < Some(32) || threats[*candidate] >= enough);
    order
}

impl Acquisition for KnowledgeGradient {
    fn single(&self, belief: &Belief, noise: f64, effort: Effort) -> Vec<f64> {
        let nodes = (0..NODES).map(|at| (at as f64 + 0.5 - NODES as f64 / 2.0) * NODE_SPACING);
        let rule = nodes.map(|z| (z, NODES as f64 * NODE_SPACING * density(z)));
        let lines = contenders(belief, effort.tolerances.contender_share);
        let samples = Samples::new(belief, lines, rule, effort);
        let all: Vec<usize> = (0..belief.mean.len()).collect();
        let mut gains = samples.gains_by(NODES, &all, noise.into());

        let best = belief.mean[samples.lines[0]];
        let intercepts: Vec<f64> =
            samples.lines.iter().map(|line| belief.mean[*line] - best).collect();
        let mut envelope = Envelope::default();
        for candidate in top(&gains, effort.tolerances.finalists) {
            let scale = samples.conditioned.result_sd(candidate, noise.into()).recip();
            let slopes = samples.column(candidate).iter().map(|entry| scale * entry);
            gains[candidate] = envelope.expected_gain(&intercepts, slopes);
        }
        gains
    }

    fn batch<'a>(&self, belief: &'a Belief, mut effort: Effort) -> Box<dyn Batch + 'a> {
        let lines = contenders(belief, effort.tolerances.contender_share);
        // Few contenders make samples cheap, just when rare events come to decide the gain.
        let cost = lines.len() + belief.eligible.iter().filter(|eligible| !**eligible).count();
        let affordable = effort.tolerances.boost_budget / (cost * effort.evaluations.max(4));
        let boost = 1 << affordable.clamp(1, MAX_BOOST).ilog2();
        effort.tolerances.samples *= boost;
        effort.tolerances.screening_samples *= boost.min(4);

        let draws = normals(effort.tolerances.samples, 0, effort.seed).into_iter();
        Box::new(Samples::new(
            belief,
            lines,
            draws.map(|z| (WIDENING * z, log_weight(z, WIDENING).exp())),
            effort,
        ))
    }
}

/// The logarithm of the weight of the standard normal draw `z`, once it is multiplied by `widening`.
fn log_weight(z: f64, widening: f64) -> f64 {
    widening.ln() + z * z * (1.0 - widening * widening) / 2.0
}

/// In single precision, without the subnormal numbers that slow vector code down.
#[inline(always)]
fn single(value: f64) -> f32 {
    if value.abs() > 1e-20 { value as f32 } else { 0.0 }
}

/// Samples of the contenders' means after the batch, each less that of the best so far.
///
/// What they share changes no maximum, and late in a study it would use up single precision.
struct Samples<'a> {
    conditioned: Conditioned<'a>,
    /// The contenders, and then the candidates that contend only once they are in the batch.
    lines: Vec<usize>,
    contenders: usize,
    /// The position in `lines` of each of those latter.
    line_of: Vec<Option<usize>>,
    /// The batch's candidates.
    members: Vec<usize>,
    /// For each candidate, its covariance with each line given the batch.
    covariances: Vec<f64>,
    maxima: Maxima,
    /// What single-precision numbers are measured in.
    unit: f64,
    effort: Effort,
}

impl<'a> Samples<'a> {
    /// `rule` has the values that the next result is given, and their weights.
    fn new(
        belief: &'a Belief,
        mut lines: Vec<usize>,
        rule: impl Iterator<Item = (f64, f64)>,
        effort: Effort,
    ) -> Self {
        let size = belief.mean.len();
        let (contenders, mut line_of) = (lines.len(), vec![None; size]);
        for candidate in (0..size).filter(|candidate| !belief.eligible[*candidate]) {
            line_of[candidate] = Some(lines.len());
            lines.push(candidate);
        }
        let unit = (0..size).map(|at| belief.variance(at)).fold(1e-280, f64::max).sqrt();
        let height = |line: &usize| single((belief.mean[*line] - belief.mean[lines[0]]) / unit);
        let heights: Vec<f32> = lines.iter().map(height).collect();
        let (tilts, weights): (Vec<f32>, _) =
            rule.map(|(z, weight)| (z as f32, weight as f32)).unzip();
        let mut covariances = Vec::with_capacity(lines.len() * size);
        for column in belief.covariance.as_slice().chunks(size) {
            let shared = column[lines[0]];
            covariances.extend(lines.iter().map(|line| column[*line] - shared));
        }
        let conditioned = Conditioned::new(belief, tilts.len(), effort.seed);
        let maxima = Maxima::new(&heights, tilts, weights);
        let members = Vec::new();
        Self { conditioned, lines, contenders, line_of, members, covariances, maxima, unit, effort }
    }

    fn column(&self, candidate: usize) -> &[f64] {
        &self.covariances[candidate * self.lines.len()..][..self.lines.len()]
    }

    /// Adds an innovation to the samples, or with `sign` −1 takes it out.
    fn apply(&mut self, Innovation { direction, samples }: &Innovation, sign: f64) {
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
        let mut widening = 1.0;
        if samples.len() >= PLENTY {
            widening = (1.0 + ADDED_VARIANCE / self.effort.evaluations.max(4) as f64).sqrt();
            self.maxima
                .reweight(samples.iter().map(|z| (sign * log_weight(*z, widening)).exp() as f32));
        }
        self.maxima
            .shift(&slopes, &samples.iter().map(|z| (widening * z) as f32).collect::<Vec<_>>());
    }

    /// What one more evaluation would add, by the first `count` samples.
    fn gains_by(&self, count: usize, candidates: &[usize], noise: ReadingNoise) -> Vec<f64> {
        let joined = self.members.iter().filter_map(|member| self.line_of[*member]);
        let leaders = self.maxima.leaders(count, (0..self.contenders).chain(joined).collect());
        let score = |slopes: &mut [Vec<f32>; GROUP], (gains, group): (&mut [f64], &[usize])| {
            for (slopes, candidate) in slopes.iter_mut().zip(group) {
                let scale = (self.conditioned.result_sd(*candidate, noise) * self.unit).recip();
                let column = self.column(*candidate);
                vectorised(
                    #[inline(always)]
                    || {
                        slopes
                            .iter_mut()
                            .zip(column)
                            .for_each(|(slope, entry)| *slope = single(scale * entry))
                    },
                );
            }
            let own = std::array::from_fn(|at| {
                group.get(at).and_then(|at| self.line_of[*at]).unwrap_or(0)
            });
            let found = self.maxima.gains(&leaders, slopes.each_ref().map(Vec::as_slice), own);
            gains
                .iter_mut()
                .zip(found)
                .for_each(|(gain, found)| *gain = self.unit * f64::from(found.max(0.0)));
        };
        let mut gains = vec![0.0; candidates.len()];
        let groups = gains.par_chunks_mut(GROUP).zip(candidates.par_chunks(GROUP)).with_min_len(16);
        groups.for_each_init(|| std::array::from_fn(|_| vec![0.0; self.lines.len()]), score);
        gains
    }
}

impl Batch for Samples<'_> {
    fn push(&mut self, candidate: usize, noise: ReadingNoise) {
        let added = self.conditioned.push(candidate, noise).clone();
        self.apply(&added, 1.0);
        self.members.push(candidate);
    }

    fn remove(&mut self, position: usize) {
        let removed = self.conditioned.remove(position);
        self.apply(&removed, -1.0);
        self.members.remove(position);
    }

    fn gains(&self, candidates: &[usize], noise: ReadingNoise, rough: bool) -> Vec<f64> {
        let tolerances = self.effort.tolerances;
        let count = if rough { tolerances.screening_samples } else { tolerances.samples };
        self.gains_by(count, candidates, noise)
    }

    fn variance(&self, candidate: usize) -> f64 {
        self.conditioned.variance(candidate)
    }
}
