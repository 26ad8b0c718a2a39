//! What every acquisition has in common: it values a batch that grows by one evaluation at a time.

use crate::model::Belief;
use crate::tolerances::Tolerances;

/// What an acquisition is computed with.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// How much work each approximation is given.
    pub tolerances: Tolerances,
    /// Scrambles the quasi-random samples.
    pub seed: u32,
    /// The most evaluations that the batch will hold, pending ones included.
    pub evaluations: usize,
}

/// What keeps a result from showing an outcome exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Noise {
    /// The variance that it has at any point.
    pub variance: f64,
    /// A further variance, as a share of the outcome's own at the point. A private site has this,
    /// because its bins are wider where less is known.
    pub lost_share: f64,
}

impl Noise {
    /// Its whole variance at a candidate.
    pub(super) fn at(self, belief: &Belief, candidate: usize) -> f64 {
        self.variance + self.lost_share * belief.variance(candidate)
    }
}

/// All that an acquisition knows about the site that makes an evaluation.
#[derive(Clone, Debug, PartialEq)]
pub struct Instrument {
    /// For each modelled outcome, the noise on the site's results; `None` if the site has none.
    pub noises: Vec<Option<Noise>>,
    /// Which own term of a [`Collaborative`](super::Collaborative) is this site's.
    pub own_term: Option<usize>,
    /// Whether the site's objective is so unlike the one that is valued that its result will not pass
    /// for a result of that one.
    pub is_unlike: bool,
}

impl Instrument {
    /// An instrument with these noises, at a site that has the objective that is valued.
    pub fn new(noises: Vec<Option<Noise>>) -> Self {
        Self { noises, own_term: None, is_unlike: false }
    }

    /// The noise on the first outcome, for an acquisition that has only one.
    pub(super) fn noise(&self) -> Noise {
        self.noises[0].unwrap_or_default()
    }

    /// An instrument that gives the mean of `count` such results.
    pub(crate) fn averaged(&self, count: f64) -> Self {
        let mean =
            |at: Noise| Noise { variance: at.variance / count, lost_share: at.lost_share / count };
        Self { noises: self.noises.iter().map(|noise| noise.map(mean)).collect(), ..*self }
    }
}

/// An instrument that measures one outcome, with this noise variance.
impl From<f64> for Instrument {
    fn from(variance: f64) -> Self {
        Self::new(vec![Some(Noise { variance, lost_share: 0.0 })])
    }
}

/// A batch of evaluations under construction. A candidate is a position in the acquisition's belief.
pub trait Batch {
    /// Appends an evaluation.
    fn push(&mut self, candidate: usize, instrument: &Instrument);

    /// Takes out the evaluation at a position, and says whether this acquisition can do that. If it
    /// cannot, the greedy batch stands as it was built.
    fn remove(&mut self, _position: usize) -> bool {
        false
    }

    /// What one more evaluation would add to the batch's value, at each of `candidates`. A `rough`
    /// estimate may be cheaper, and only has to put the best candidates near the top.
    fn gains(&mut self, candidates: &[usize], instrument: &Instrument, rough: bool) -> Vec<f64>;

    /// The variance that the batch would leave at a candidate. It breaks ties between equal gains.
    fn variance(&self, candidate: usize) -> f64;
}

/// An acquisition for one goal: it makes an empty batch on a belief.
pub type Acquisition = for<'a> fn(&'a Belief, Effort) -> Box<dyn Batch + 'a>;
