//! What evaluations are worth, and the search for the best batch.
//!
//! A new acquisition is a file that implements [`Acquisition`].

mod batch;
mod conditioned;
mod entropy;
mod envelope;
mod improvement;
mod knowledge_gradient;
mod maxima;

pub(crate) use batch::tie_break;
pub use batch::{Joint, Slot};
pub use entropy::EntropySearch;
pub use improvement::ExpectedImprovement;
pub use knowledge_gradient::KnowledgeGradient;
pub use maxima::Maxima;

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
    fn push(&mut self, candidate: usize, noise: f64);

    /// Takes out the evaluation at a position.
    fn remove(&mut self, position: usize);

    /// What one more evaluation would add, at each of `candidates`. A `rough` estimate is cheaper.
    fn gains(&self, candidates: &[usize], noise: f64, rough: bool) -> Vec<f64>;

    /// The variance at a candidate that the batch would leave.
    fn variance(&self, candidate: usize) -> f64;
}
