//! One model from the sites' posteriors.

mod barycenter;
mod detail;
mod fused;
mod levels;
mod overlap;
mod polar;
mod readings;
mod shared_prior;

pub use barycenter::barycenter;
use cokg_common::linalg::Matrix;
use cokg_common::posterior::Posterior;
pub use fused::Fused;
pub(crate) use fused::Paths;
pub(crate) use shared_prior::refit;

/// A Gaussian on a few hundred candidates, with its whole covariance at hand.
#[derive(Clone, Debug)]
pub struct Belief {
    /// The expected objective at each.
    pub mean: Vec<f64>,
    /// The covariance among them.
    pub covariance: Matrix,
}

impl Belief {
    /// A site's belief on the candidates `subset`, which is in increasing order.
    pub fn of(posterior: &Posterior, subset: &[usize]) -> Self {
        let mean = subset.iter().map(|index| posterior.mean[*index]).collect();
        Self { mean, covariance: posterior.covariance.among(subset) }
    }

    pub(crate) fn variance(&self, index: usize) -> f64 {
        self.covariance[(index, index)].max(0.0)
    }
}
