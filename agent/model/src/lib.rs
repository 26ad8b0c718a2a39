//! The Gaussian process of a cokg site. It does no I/O, and is not stable between releases.
//!
//! With `n` records and `D` candidates, a posterior costs `O(n³ + n²D)` up to a few thousand
//! records, and grows as `n²` beyond.
//!
//! # Layout
//!
//! - `results`: numbers or `bins`, as Gaussian readings.
//! - `data`: those, ready for a regression. `groups` merges neighbours among thousands.
//! - `likelihood` and `fit`: hyperparameters, unless the coordinator fits them all.
//! - `predict`: the posterior at the candidates.
//! - `refit`: what lets the coordinator redo it under other noise, or a warp.
//! - `own`: a model for the site's own page, which shapes no message.

mod bins;
mod data;
mod fit;
mod groups;
mod likelihood;
mod own;
mod predict;
mod refit;
mod results;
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

pub use self::bins::{Bin, Binned, Estimate, Forecast, Response};
use self::data::Data;
use self::fit::Fit;
use self::likelihood::Hyperparameters;
pub use self::own::OwnModel;
use self::predict::Regression;
use self::results::Gaussian;
pub use self::results::Results;

/// All that a posterior may depend on. It holds results, so it has no `Debug`.
pub struct Inputs {
    /// A row for each result.
    pub features: Matrix,
    /// The results.
    pub results: Results,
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
        let (plain, warped) = inputs.results.gaussians(&inputs.features, prior)?;
        let data = Data::new(inputs.features.clone(), &plain.values, inputs.added_noise)
            .with_errors(&plain.errors);
        let pooled = prior.and_then(|prior| Some((prior, prior.pooling.as_ref()?)));
        let (hyperparameters, evidence) = match pooled {
            Some((prior, pooling)) => (as_given(&data, inputs.family, prior, pooling), None),
            None => {
                let _stage = debug_span!("fit").entered();
                self.fit(&data, inputs.family, fixed_log_noise(&data, inputs, &plain), prior)
            }
        };

        let _stage = debug_span!("posterior").entered();
        let mut regression = Regression::new(&data, hyperparameters, candidates)?;
        if pooled.is_some() {
            regression.fit_variance();
        }
        let (mean, mut update) = regression.update(regression.prior_mean());
        update.refit = pooled.map(|_| refit::refit(&regression, &plain, &warped));
        // A refit gives the coordinator the expected error apart.
        let expected_error = if pooled.is_some() { 0.0 } else { plain.expected_error };
        Some(Posterior {
            mean,
            covariance: Covariance::Update(Box::new(update)),
            noise_variance: regression.noise_variance() + expected_error,
            records: plain.values.len() as u32,
            evidence,
        })
    }

    fn fit(
        &mut self,
        data: &Data,
        family: Family,
        fixed_noise: Option<f64>,
        prior: Option<&SharedPrior>,
    ) -> (Hyperparameters, Option<Evidence>) {
        let (logs, evidence) = match (Fit::new(data, family), prior) {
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
        let mut hyperparameters = Hyperparameters::from_logs(&logs, family);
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
fn fixed_log_noise(data: &Data, inputs: &Inputs, results: &Gaussian) -> Option<f64> {
    match inputs.noise {
        NoiseRule::None => Some((NOISE_FLOOR * data.variance?).ln()),
        NoiseRule::FixedAfterWarmup => {
            let features = inputs.features.rows(0, inputs.warmup).into();
            let warmup = Data::new(features, &results.values[..inputs.warmup], inputs.added_noise)
                .with_errors(results.errors.get(..inputs.warmup).unwrap_or_default());
            Fit::new(&warmup, inputs.family)?.alone(None, None).as_slice().last().copied()
        }
        _ => None,
    }
}

/// A prior variance for results that are all alike. It has one digit, so it is no record.
fn guessed_variance(data: &Data) -> f64 {
    if data.centre.abs() > 1e-60 { round_to(0.01 * data.centre.powi(2), 1) } else { 1.0 }
}
