//! How closely each reading can be told, by an attacker who has every released value.
//!
//! Messages are made from those values alone, so no attack on the messages has more to work with.

use cokg_common::linalg::median;
use cokg_model::{Estimate, OwnModel, Results};
use serde::Serialize;

use super::root_mean_square;
use crate::record::Record;
use crate::{AgentError, Privacy, Site};

/// A model of exact or noised results takes at most this many, so that it is ready in seconds.
const MOST_RESULTS: usize = 1000;
/// The ε that a site is shown before it joins.
const EPSILONS: [f64; 5] = [1.0, 2.0, 4.0, 6.0, 8.0];

/// How closely readings can be told, in the objective's units.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Disclosure {
    /// How many readings were estimated.
    pub count: usize,
    /// The median error of the best estimate of each.
    pub median_error: f64,
    /// The root mean square of those errors.
    pub error: f64,
    /// The median error of the model alone, which has every release but the reading's own.
    pub model_median_error: f64,
    /// The root mean square of those errors.
    pub model_error: f64,
}

/// What one ε would give the study, and give away.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Trade {
    /// The ε of each result, which its outcomes share.
    pub epsilon: f64,
    /// How many bins a prediction is cut into.
    pub bins: usize,
    /// The chance that the released bin is the true one.
    pub true_bin: f64,
    /// The share of a reading's information that reaches the study.
    pub information: f64,
    /// How closely the site's readings could then be told.
    pub readings: Option<Disclosure>,
}

impl Disclosure {
    pub(super) fn of(estimates: &[(&Record, Estimate)], outcome: usize, sign: f64) -> Option<Self> {
        let errors = |guess: fn(&Estimate) -> f64| -> Option<(f64, f64)> {
            let error = |(record, estimate): &(&Record, Estimate)| {
                Some((sign * record.outcome.get(outcome)? - guess(estimate)).abs())
            };
            let errors: Vec<f64> = estimates.iter().filter_map(error).collect();
            Some((median(&errors)?, root_mean_square(&errors)))
        };
        let (median_error, error) = errors(|estimate| estimate.released)?;
        let (model_median_error, model_error) = errors(|estimate| estimate.left_out)?;
        Some(Self { count: estimates.len(), median_error, error, model_median_error, model_error })
    }
}

impl Site {
    /// How closely this site's readings can be told from its releases, unless they fit no model.
    /// Of named outcomes it is those of the first with a goal.
    #[doc(hidden)]
    pub fn disclosure(&self) -> Result<Option<Disclosure>, AgentError> {
        self.disclosure_of(self.leading_outcome())
    }

    fn disclosure_of(&self, outcome: usize) -> Result<Option<Disclosure>, AgentError> {
        Ok(Disclosure::of(&self.estimates(outcome)?, outcome, self.setting(outcome)?.goal.sign()))
    }

    /// The best estimate of each released reading, with greater as better.
    pub(super) fn estimates(&self, outcome: usize) -> Result<Vec<(&Record, Estimate)>, AgentError> {
        let mut records = self.released_records(outcome);
        if let Some(forecast) = self.releases(outcome, &records)?.forecast(self.last_prior(outcome))
        {
            return Ok(records.into_iter().zip(forecast.estimates().unwrap_or_default()).collect());
        }
        let stride = records.len().div_ceil(MOST_RESULTS).max(1);
        records = records.into_iter().step_by(stride).collect();
        let releases = self.releases(outcome, &records)?;
        let Results::Values { values, .. } = releases.results() else { return Ok(Vec::new()) };
        let model = OwnModel::fit(releases.features(), &values, self.brief()?.kernel);
        let added = releases.setting.privacy.added_variance();
        let estimate = |(value, (mean, variance)): (f64, (f64, f64))| {
            let is_noise = (added / variance).min(1.0);
            Estimate { released: value + is_noise * (mean - value), left_out: mean }
        };
        let left_out = model.map(|model| model.left_out()).unwrap_or_default();
        Ok(records.into_iter().zip(values.into_iter().zip(left_out).map(estimate)).collect())
    }

    /// This site under a few other ε. `with` copies its records into a new site.
    pub(super) fn under_other_epsilons(
        &self,
        with: impl Fn(Privacy) -> Result<Self, AgentError>,
    ) -> Result<Vec<Self>, AgentError> {
        let Privacy::Surprise(surprise) = self.standing.privacy else { return Ok(Vec::new()) };
        let others =
            EPSILONS.into_iter().filter(|other| Some(*other) != self.standing.privacy.epsilon());
        others.map(|epsilon| with(Privacy::Surprise(surprise.with_epsilon(epsilon)))).collect()
    }

    /// What this site's ε, and that of each of the `others`, does to an outcome.
    pub(super) fn trade(&self, outcome: usize, others: &[Self]) -> Result<Vec<Trade>, AgentError> {
        let mut trades = Vec::new();
        for site in others.iter().chain([self]) {
            let share = site.setting(outcome)?.privacy;
            let (Privacy::Surprise(share), Some(epsilon)) =
                (share, site.standing.privacy.epsilon())
            else {
                continue;
            };
            let (response, readings) = (share.response(), site.disclosure_of(outcome)?);
            let (bins, true_bin) = (response.count, response.truthfulness());
            trades.push(Trade {
                epsilon,
                bins,
                true_bin,
                information: response.information,
                readings,
            });
        }
        trades.sort_by(|a, b| a.epsilon.total_cmp(&b.epsilon));
        Ok(trades)
    }
}
