//! What a simulation optimises.

use std::collections::HashMap;
use std::path::Path;

use cokg_agent::{AgentError, Command, EvaluationError, Objective, Values};
use cokg_common::candidates::key;
use cokg_common::space::{Point, Space};
use cokg_common::study::Goal;
use rand::{Rng, RngExt};
use rand_distr::StandardNormal;
use tokio_util::sync::CancellationToken;

use super::cache::Cache;
use crate::Error;

type Formula = Box<dyn Fn(&[f64]) -> f64 + Send + Sync>;

enum Source {
    Formula(Formula),
    Measured(HashMap<Vec<u64>, Vec<f64>>),
    Command(Command, Cache, CancellationToken),
}

/// An objective whose true value can be looked at, so that answers can be scored.
pub struct Problem {
    source: Source,
    noise_sd: f64,
    optimum: Option<f64>,
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

impl Problem {
    /// A function with a known best value. It fails where it is not finite.
    pub fn formula(value: impl Fn(&[f64]) -> f64 + Send + Sync + 'static, optimum: f64) -> Self {
        Self { source: Source::Formula(Box::new(value)), noise_sd: 0.0, optimum: Some(optimum) }
    }

    /// A built-in function with its usual noise.
    pub fn built_in(function: &crate::problems::Function) -> Self {
        // Ackley's formula leaves a rounding error where it should be zero.
        let best = Some((function.value)(function.optimum)).filter(|best| best.abs() > 1e-12);
        Self::formula(function.value, best.unwrap_or(0.0)).with_noise(function.noise_variance)
    }

    /// Measured results. A reading is one of a design's at random, and its true value their mean.
    pub fn measured(rows: &[(Point, f64)], goal: Goal) -> Self {
        let mut readings: HashMap<_, Vec<f64>> = HashMap::new();
        rows.iter().for_each(|(point, value)| readings.entry(key(point)).or_default().push(*value));
        let best = readings.values().map(|values| goal.sign() * mean(values)).reduce(f64::max);
        Self {
            source: Source::Measured(readings),
            noise_sd: 0.0,
            optimum: best.map(|best| goal.sign() * best),
        }
    }

    /// A program. With a `cache` file it is taken to be deterministic, and runs once per point.
    pub fn command(
        command: Command,
        cache: Option<&Path>,
        stop: CancellationToken,
    ) -> Result<Self, Error> {
        let cache = cache.map(Cache::open).transpose()?.unwrap_or_default();
        Ok(Self { source: Source::Command(command, cache, stop), noise_sd: 0.0, optimum: None })
    }

    /// Sets the variance of the Gaussian noise that is added to each reading.
    pub fn with_noise(self, variance: f64) -> Self {
        Self { noise_sd: variance.sqrt(), ..self }
    }

    /// The best true value, unless the problem is a program.
    pub fn optimum(&self) -> Option<f64> {
        self.optimum
    }

    /// The true value; `None` where evaluations fail.
    pub(super) fn truth(&self, space: &Space, point: &[f64]) -> Result<Option<f64>, Error> {
        match &self.source {
            Source::Formula(value) => Ok(Some(value(point)).filter(|value| value.is_finite())),
            Source::Measured(readings) => Ok(readings.get(&key(point)).map(|values| mean(values))),
            Source::Command(command, cache, stop) => {
                cache.get_or_evaluate(space.json(point), |values| execute(command, values, stop))
            }
        }
    }

    /// One reading, with its noise multiplied by `noisiness`.
    pub(super) fn read(
        &self,
        space: &Space,
        point: &[f64],
        noisiness: f64,
        rng: &mut impl Rng,
    ) -> Result<Option<f64>, Error> {
        let reading = match &self.source {
            Source::Measured(readings) => readings.get(&key(point)).map(|values| {
                mean(values)
                    + noisiness * (values[rng.random_range(0..values.len())] - mean(values))
            }),
            Source::Command(command, cache, stop) if cache.file.is_none() => {
                execute(command, &space.json(point), stop)?
            }
            _ => self.truth(space, point)?,
        };
        Ok(reading
            .map(|value| value + noisiness * self.noise_sd * rng.sample::<f64, _>(StandardNormal)))
    }

    /// The standard deviation of the true value over the space.
    pub(super) fn spread(&self, space: &Space) -> Result<f64, Error> {
        let mut rng = cokg_common::random::generator(0, "spread", 0);
        let values =
            (0..200).filter_map(|_| self.truth(space, &space.random_point(&mut rng)).transpose());
        let values = values.collect::<Result<Vec<f64>, _>>()?;
        let centre = mean(&values);
        Ok(mean(&values.iter().map(|value| (value - centre).powi(2)).collect::<Vec<_>>()).sqrt())
    }
}

fn execute(
    command: &Command,
    point: &Values,
    stop: &CancellationToken,
) -> Result<Option<f64>, Error> {
    match command.clone().evaluate(point, stop) {
        Ok(value) => Ok(Some(value)),
        Err(EvaluationError::Failed(cause)) => {
            tracing::warn!("an evaluation failed: it {cause}");
            Ok(None)
        }
        Err(EvaluationError::Unusable(cause)) => Err(AgentError::Usage(cause).into()),
        Err(_) => Err(AgentError::Stopped.into()),
    }
}
