//! One model from the sites' posteriors.
//!
//! `readings` divides the prior out of each posterior. `fit` and `site_terms` choose the
//! `hyperparameters` that are most probable by `likelihood` and `hyperprior`,
//! among the `warps` on offer, and
//! `fused` conditions on them. `barycenter` averages beliefs that differ.

mod barycenter;
mod fit;
mod fused;
mod hyperparameters;
mod hyperprior;
mod likelihood;
mod polar;
mod readings;
mod site_terms;
#[cfg(test)]
mod tests;
mod warps;

pub use barycenter::barycenter;
use cokg_math::linalg::{Matrix, argmax};
use cokg_math::posterior::Posterior;
pub use fused::Fused;
pub use hyperparameters::{Hyperparameters, Repeatability, SiteTerms};
pub use readings::Pool;
pub(crate) use warps::{Emphasis, offer_warps};

/// A Gaussian on a few hundred candidates, with its whole covariance at hand.
#[derive(Clone, Debug)]
pub struct Belief {
    /// The expected objective at each.
    pub mean: Vec<f64>,
    /// The covariance among them.
    pub covariance: Matrix,
    /// Which could be the answer as things stand; at least one. The others can be once they are
    /// evaluated.
    pub eligible: Vec<bool>,
}

impl Belief {
    /// A belief under which any candidate could be the answer.
    pub fn new(mean: Vec<f64>, covariance: Matrix) -> Self {
        Self { eligible: vec![true; mean.len()], mean, covariance }
    }

    /// A site's belief on the candidates `subset`, which is in increasing order.
    pub fn of(posterior: &Posterior, subset: &[usize]) -> Self {
        let mean = subset.iter().map(|index| posterior.mean[*index]).collect();
        Self::new(mean, posterior.covariance.among(subset))
    }

    pub(crate) fn variance(&self, index: usize) -> f64 {
        self.covariance[(index, index)].max(0.0)
    }

    /// The eligible candidate with the best mean.
    pub(crate) fn incumbent(&self) -> usize {
        let means = self.mean.iter().zip(&self.eligible);
        argmax(means.map(|(mean, eligible)| if *eligible { *mean } else { f64::NEG_INFINITY }))
    }
}
