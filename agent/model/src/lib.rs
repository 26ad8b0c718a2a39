//! The Gaussian process of a cokg site. It does no I/O, and is not stable between releases.
//!
//! With `n` records and `D` candidates, a posterior costs `O(n³ + n²D)` up to a few thousand
//! records, and grows as `n²` beyond.
//!
//! # Layout
//!
//! - `data`: the results. `groups` merges neighbours among thousands.
//! - `likelihood` and `fit`: hyperparameters, unless the coordinator fits them all.
//! - `predict`: the posterior at the candidates.
//! - `refit`: what lets the coordinator redo it under other noise, or a warp.
//! - `own`: a model for the site's own page, which shapes no message.

mod data;
mod fit;
mod groups;
mod likelihood;
mod own;
mod predict;
mod refit;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use cokg_math::candidates::Candidates;
use cokg_math::kernel::{Family, Kernel};
use cokg_math::linalg::{Matrix, Vector};
use cokg_math::method::NoiseRule;
use cokg_math::posterior::{Covariance, Posterior};
use cokg_math::prior::{Evidence, NOISE_FLOOR, Pooling, SharedPrior, Variances};
use cokg_math::text::round_to;
use tracing::debug_span;

use self::data::Data;
use self::fit::Fit;
use self::likelihood::Hyperparameters;
pub use self::own::OwnModel;
use self::predict::Regression;

/// All that a posterior may depend on. It holds results, so it has no `Debug`.
pub struct Inputs {
    /// A row for each result.
    pub features: Matrix,
    /// The results, with greater as better.
    pub values: Vec<f64>,
    /// How many of the first came before any assignment.
    pub warmup: usize,
    /// The variance of the noise that privacy added to each.
    pub added_noise: f64,
    /// The kernel's shape.
    pub family: Family,
    /// How noise is estimated.
    pub noise: NoiseRule,
}

/// Remembers the last fit, as a start for the next.
#[derive(Debug, Default)]
pub struct Model {
    last_fit: Option<Vector>,
}

impl Model {
    /// The posterior on `candidates`, under `prior` or else the site's own. `None` if rounding
    /// leaves the results' covariance indefinite.
    pub fn posterior(
        &mut self,
        inputs: &Inputs,
        candidates: &Arc<Candidates>,
        prior: Option<&SharedPrior>,
    ) -> Option<Posterior> {
        let data = Data::new(inputs.features.clone(), &inputs.values, inputs.added_noise);
        let pooled = prior.and_then(|prior| Some((prior, prior.pooling.as_ref()?)));
        let (hyperparameters, evidence) = match pooled {
            Some((prior, pooling)) => (as_given(&data, inputs.family, prior, pooling), None),
            None => debug_span!("fit").in_scope(|| self.fit(&data, inputs, prior)),
        };

        let _stage = debug_span!("posterior").entered();
        let mut regression = Regression::new(&data, hyperparameters, candidates)?;
        if pooled.is_some() {
            regression.fit_variance();
        }
        let (mean, mut update) = regression.update(regression.prior_mean());
        update.refit =
            pooled.map(|(_, pooling)| refit::refit(&regression, &inputs.values, &pooling.warps));
        Some(Posterior {
            mean,
            covariance: Covariance::Update(Box::new(update)),
            noise_variance: regression.noise_variance(),
            records: inputs.values.len() as u32,
            evidence,
        })
    }

    fn fit(
        &mut self,
        data: &Data,
        inputs: &Inputs,
        prior: Option<&SharedPrior>,
    ) -> (Hyperparameters, Option<Evidence>) {
        let fixed_noise = fixed_log_noise(data, inputs);
        let (logs, evidence) = match (Fit::new(data, inputs.family), prior) {
            (Some(fit), Some(prior)) => fit.beside(prior, fixed_noise),
            (Some(fit), None) => {
                let logs = fit.alone(self.last_fit.as_ref(), fixed_noise);
                (self.last_fit.insert(logs).clone(), None)
            }
            (None, prior) => {
                let initial = SharedPrior::initial(data.features.ncols());
                let prior = prior.unwrap_or(&initial);
                let signal = guessed_variance(data);
                let guess = Variances { signal, noise: 1e-4 * signal };
                (fit::logs(&prior.length_scales, prior.variances.unwrap_or(guess)), None)
            }
        };
        let mut hyperparameters = Hyperparameters::from_logs(&logs, inputs.family);
        if let Some(prior) = prior {
            // Exactly, where a logarithm and its inverse would round.
            hyperparameters.kernel.length_scales.clone_from(&prior.length_scales);
        }
        (hyperparameters, evidence)
    }
}

/// The coordinator's hyperparameters, at a first guess of the prior variance.
fn as_given(
    data: &Data,
    family: Family,
    prior: &SharedPrior,
    pooling: &Pooling,
) -> Hyperparameters {
    // Privacy noise can exceed what a few results vary by.
    let variance = data.variance.unwrap_or_else(|| guessed_variance(data)).max(data.added_noise);
    let length_scales = prior.length_scales.clone();
    Hyperparameters {
        kernel: Kernel { family, length_scales, variance, detail: pooling.detail },
        noise: pooling.noise * variance,
    }
}

/// The logarithm of the noise variance, unless it is to be fitted with the rest.
fn fixed_log_noise(data: &Data, inputs: &Inputs) -> Option<f64> {
    match inputs.noise {
        NoiseRule::None => Some((NOISE_FLOOR * data.variance?).ln()),
        NoiseRule::FixedAfterWarmup => {
            let features = inputs.features.rows(0, inputs.warmup).into();
            let warmup = Data::new(features, &inputs.values[..inputs.warmup], inputs.added_noise);
            Fit::new(&warmup, inputs.family)?.alone(None, None).as_slice().last().copied()
        }
        _ => None,
    }
}

/// A prior variance for results that are all alike. It has one digit, so it is no record.
fn guessed_variance(data: &Data) -> f64 {
    if data.centre.abs() > 1e-60 { round_to(0.01 * data.centre.powi(2), 1) } else { 1.0 }
}
