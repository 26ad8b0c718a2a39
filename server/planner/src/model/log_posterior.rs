//! How probable one setting of the hyperparameters is, given a group's evidence.

use cokg_math::linalg::Matrix;

use super::hyperparameters::Hyperparameters;
use super::hyperprior::{log_prior, log_prior_of_terms};
use super::likelihood::{Group, Likelihood};

/// The log odds against there being any warp. There are many on offer, and one can win by chance.
const AGAINST_WARP: f64 = 8.0;

/// Hyperparameters, and how well they explain a group's pseudo-observations.
pub(super) struct Fit<'a> {
    pub group: &'a Group<'a>,
    pub model: Hyperparameters,
    /// [`Group::smooth`] for the model's kernel. It is costly, and so kept.
    pub smooth: Matrix,
    pub likelihood: Likelihood,
}

impl<'a> Fit<'a> {
    /// It is `None` if rounding leaves the covariance indefinite.
    pub fn new(group: &'a Group<'a>, model: Hyperparameters) -> Option<Self> {
        Self::with_smooth(group, group.smooth(&model), model)
    }

    fn with_smooth(
        group: &'a Group<'a>,
        smooth: Matrix,
        mut model: Hyperparameters,
    ) -> Option<Self> {
        let likelihood = group.likelihood(&model, &smooth)?;
        // The closed form for the variance would scale known noise too.
        if !group.sites.iter().any(|site| site.has_known_noise()) {
            model.variance = likelihood.best_variance(model.warp);
        }
        Some(Self { group, model, smooth, likelihood })
    }

    /// The fit of other hyperparameters with the same kernel.
    pub fn under(&self, model: Hyperparameters) -> Option<Self> {
        Self::with_smooth(self.group, self.smooth.clone(), model)
    }

    /// Up to a constant.
    pub fn log_posterior(&self) -> f64 {
        self.likelihood.at(self.model.warp, self.model.variance)
            + log_prior(&self.model).0
            + log_prior_of_terms(self.group, &self.model.sites)
            + self.model.repeatability.log_prior()
            - if self.model.warp > 0 { AGAINST_WARP } else { 0.0 }
    }

    /// The more probable of this fit and `other`.
    pub fn or(self, other: Option<Self>) -> Self {
        other.filter(|other| other.log_posterior() > self.log_posterior()).unwrap_or(self)
    }
}
