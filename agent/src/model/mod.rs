//! A site's Gaussian process.
//!
//! With `n` records and `D` candidates, a posterior costs `O(n³ + n²D)`. Hyperparameters are
//! fitted to at most 512 of the records.

mod data;
mod fit;
mod likelihood;
mod outliers;
mod predict;
#[cfg(test)]
mod tests;

use cokg_common::linalg::Vector;
use cokg_common::posterior::{Covariance, Posterior};
use cokg_common::prior::{SharedPrior, Variances};
use cokg_common::protocol::Survey;
use cokg_common::study::{Brief, NoiseRule};
use cokg_common::text::rounded;

use self::data::Data;
use self::fit::Fit;
use self::likelihood::Hyperparameters;
use crate::privacy::Released;

/// All that a posterior may depend on.
pub(crate) struct Inputs<'a> {
    pub brief: &'a Brief,
    pub records: Vec<&'a Released>,
    /// How many of the first records came before any assignment.
    pub warmup: usize,
    /// The variance of the noise that privacy added to each.
    pub added_noise: f64,
}

/// Remembers the last fit, as a start for the next.
#[derive(Debug, Default)]
pub(crate) struct Model {
    last_fit: Option<Vector>,
}

impl Model {
    pub fn posterior(&mut self, inputs: &Inputs, survey: &Survey) -> Option<Posterior> {
        let fitting = tracing::debug_span!("fit").entered();
        let (family, axes) = (inputs.brief.kernel, inputs.brief.space.dimensions());
        let data = Data::new(&inputs.records, inputs.brief, inputs.added_noise);
        let fixed_noise = (inputs.brief.noise == NoiseRule::FixedAfterWarmup).then(|| {
            let warmup =
                Data::new(&inputs.records[..inputs.warmup], inputs.brief, inputs.added_noise);
            Some(Fit::new(&warmup, family)?.alone(None, None)[axes + 1])
        });
        let (logs, evidence) = match (Fit::new(&data, family), &survey.prior) {
            (Some(fit), Some(prior)) => fit.beside(prior, fixed_noise.flatten()),
            (Some(fit), None) => {
                let logs = fit.alone(self.last_fit.as_ref(), fixed_noise.flatten());
                (self.last_fit.insert(logs).clone(), None)
            }
            (None, prior) => {
                let prior = prior.clone().unwrap_or_else(|| SharedPrior::initial(axes));
                let signal =
                    if data.centre.abs() > 1e-60 { 0.01 * data.centre.powi(2) } else { 1.0 };
                let signal = one_digit(signal);
                let guess = Variances { signal, noise: 1e-4 * signal };
                (fit::logs(&prior.length_scales, prior.variances.unwrap_or(guess)), None)
            }
        };
        drop(fitting);

        let _stage = tracing::debug_span!("posterior").entered();
        let mut hyperparameters = Hyperparameters::from_logs(&logs, family);
        if let Some(prior) = &survey.prior {
            // Exactly, where a logarithm and its inverse would round.
            hyperparameters.kernel.length_scales.clone_from(&prior.length_scales);
        }
        // The estimate from a single record would be that record.
        let prior_mean = data.variance.is_none().then(|| {
            let unit = one_digit(hyperparameters.kernel.variance.sqrt()) / 10.0;
            (data.centre / unit).round() * unit
        });
        let noise_variance = hyperparameters.noise + inputs.added_noise;
        let (mean, update) =
            predict::condition(&data, hyperparameters, prior_mean, &survey.candidates)?;
        let (covariance, records) =
            (Covariance::Update(Box::new(update)), inputs.records.len() as u32);
        Some(Posterior { mean, covariance, noise_variance, records, evidence })
    }
}

fn one_digit(value: f64) -> f64 {
    rounded(value, 1).parse().unwrap_or(value)
}
