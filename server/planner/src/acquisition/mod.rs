//! What evaluations are worth, and the search for the best batch.
//!
//! A new acquisition is a file that implements [`Acquisition`]. Several outcomes have one of their
//! own, in `hypervolume`, with `scale` and `believer`.

mod batch;
mod believer;
mod conditioned;
mod entropy;
mod envelope;
mod hypervolume;
mod improvement;
mod knowledge_gradient;
mod maxima;
mod scale;

pub(crate) use batch::tie_break;
pub use batch::{Joint, Slot};
pub(crate) use believer::Believer;
pub use entropy::EntropySearch;
pub use hypervolume::Undominated;
pub use improvement::ExpectedImprovement;
pub use knowledge_gradient::KnowledgeGradient;
pub use maxima::Maxima;
pub use scale::Scale;

use crate::Tolerances;
use crate::central::Belief;

/// What an acquisition is computed with.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// How much work each approximation is given.
    pub tolerances: Tolerances,
    /// Scrambles the quasi-random samples.
    pub seed: u32,
    /// How many evaluations a batch will hold, with those under way.
    pub evaluations: usize,
}

/// What keeps a result from showing the objective exactly.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReadingNoise {
    /// The variance that it has at any point.
    pub variance: f64,
    /// What it adds to that, as a share of the objective's variance at the point. A private site's
    /// bins are the wider, the less is known there.
    pub lost_share: f64,
}

impl ReadingNoise {
    /// Its variance at a candidate.
    fn at(self, belief: &Belief, candidate: usize) -> f64 {
        self.variance + self.lost_share * belief.variance(candidate)
    }

    /// That of the mean of `count` results.
    fn averaged(self, count: usize) -> Self {
        Self { variance: self.variance / count as f64, lost_share: self.lost_share / count as f64 }
    }
}

impl From<f64> for ReadingNoise {
    fn from(variance: f64) -> Self {
        Self { variance, lost_share: 0.0 }
    }
}

/// A measure of what evaluating candidates is worth.
pub trait Acquisition: Sync {
    /// The worth of one evaluation at each candidate, given the variance of its noise. Every
    /// candidate must be eligible.
    fn single(&self, belief: &Belief, noise: f64, effort: Effort) -> Vec<f64>;

    /// An empty batch.
    fn batch<'a>(&self, belief: &'a Belief, effort: Effort) -> Box<dyn Batch + 'a>;
}

/// A batch of evaluations under construction.
pub trait Batch {
    /// Appends an evaluation.
    fn push(&mut self, candidate: usize, noise: ReadingNoise);

    /// Takes out the evaluation at a position.
    fn remove(&mut self, position: usize);

    /// What one more evaluation would add, at each of `candidates`. A `rough` estimate is cheaper.
    fn gains(&self, candidates: &[usize], noise: ReadingNoise, rough: bool) -> Vec<f64>;

    /// The variance at a candidate that the batch would leave.
    fn variance(&self, candidate: usize) -> f64;
}
