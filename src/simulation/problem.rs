//! What a simulation optimises.

use std::collections::HashMap;
use std::path::Path;

use cokg_agent::{AgentError, EvaluationError, Objective, Outcome, Ranges, Values, Wanted};
use cokg_common::candidates::key;
use cokg_common::random::generator;
use cokg_common::study::{Brief, MAX_OUTCOMES};
use cokg_common::table::Measured;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt};
use rand_distr::StandardNormal;
use tokio_util::sync::CancellationToken;

use super::cache::Cache;
use crate::Error;

type Formula = Box<dyn Fn(&[f64]) -> Outcome + Send + Sync>;
type Evaluator =
    Box<dyn Fn(&Values, &Wanted, &CancellationToken) -> Result<Outcome, Error> + Send + Sync>;

enum Source {
    Formula(Formula),
    Measured(HashMap<Vec<u64>, Vec<Outcome>>),
    Objective(Evaluator, Cache),
}

/// An objective whose true value can be looked at, so that answers can be scored.
pub struct Problem {
    /// Each with its name. There is one, unless sites have different objectives.
    tasks: Vec<(String, Source)>,
    noise_sd: f64,
    optimum: Option<f64>,
    /// What private sites expect of named outcomes.
    pub(super) ranges: Ranges,
    /// Once it is cancelled, there are no more readings.
    pub(super) stop: CancellationToken,
}

/// NaN for no values.
fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The results that some rows have for one outcome.
fn column(rows: &[Outcome], position: usize) -> Vec<f64> {
    rows.iter().filter_map(|row| row.get(position)).collect()
}

fn means(rows: &[Outcome]) -> Outcome {
    Outcome::values((0..MAX_OUTCOMES).map(|position| mean(&column(rows, position))))
}

/// The results, each changed by `change`, which is told its position.
pub(super) fn changed(outcome: Outcome, mut change: impl FnMut(usize, f64) -> f64) -> Outcome {
    Outcome::values(
        (0..MAX_OUTCOMES).map(|at| outcome.get(at).map_or(f64::NAN, |value| change(at, value))),
    )
}

/// A score for each goal, if the results meet every limit and lack no outcome.
pub(super) fn scores(outcome: Outcome, brief: &Brief) -> Option<Vec<f64>> {
    let mut scores = Vec::new();
    for (position, wanted) in brief.outcomes_or_value().iter().enumerate() {
        let value = outcome.get(position).filter(|value| wanted.excess(*value) == 0.0)?;
        scores.extend(wanted.aim.map(|aim| aim.score(value)));
    }
    Some(scores)
}

impl Problem {
    fn of(source: Source) -> Self {
        let (ranges, stop) = Default::default();
        Self { tasks: vec![(String::new(), source)], noise_sd: 0.0, optimum: None, ranges, stop }
    }

    /// Different objectives, each with its name. Every site of a study gets another of them.
    pub fn with_tasks(tasks: impl IntoIterator<Item = (String, Self)>) -> Self {
        let sources =
            |(name, own): (String, Self)| own.tasks.into_iter().map(move |at| (name.clone(), at.1));
        Self { tasks: tasks.into_iter().flat_map(sources).collect(), ..Self::measured(&[]) }
    }

    /// Whether sites have different objectives.
    pub(super) fn has_tasks(&self) -> bool {
        self.tasks.len() > 1
    }

    pub(super) fn task_name(&self, task: usize) -> &str {
        &self.tasks[task].0
    }

    /// The task of each of so many sites. If there are more tasks than sites, the seed draws some.
    pub(super) fn deal(&self, sites: usize, seed: u64) -> Vec<usize> {
        let mut tasks = Vec::from_iter(0..self.tasks.len());
        if tasks.len() > sites {
            tasks.shuffle(&mut generator(seed, "tasks", 0));
        }
        tasks.into_iter().cycle().take(sites).collect()
    }

    /// A function with a known best value. It fails where it is not finite.
    pub fn formula(value: impl Fn(&[f64]) -> f64 + Send + Sync + 'static, optimum: f64) -> Self {
        Self { optimum: Some(optimum), ..Self::formulas(move |point| vec![value(point)]) }
    }

    /// A function with a value for each named outcome.
    pub fn formulas(values: impl Fn(&[f64]) -> Vec<f64> + Send + Sync + 'static) -> Self {
        Self::of(Source::Formula(Box::new(move |point| Outcome::values(values(point)))))
    }

    /// A built-in function with its usual noise.
    pub fn built_in(function: &crate::problems::Function) -> Self {
        // Ackley's formula leaves a rounding error where it should be zero.
        let best = Some((function.value)(function.optimum)).filter(|best| best.abs() > 1e-12);
        Self::formula(function.value, best.unwrap_or(0.0)).with_noise(function.noise_variance)
    }

    /// Measured results. A reading is one of a design's at random, and its true value their mean.
    pub fn measured(rows: &[Measured]) -> Self {
        let mut readings: HashMap<_, Vec<Outcome>> = HashMap::new();
        for (point, row) in rows {
            readings.entry(key(point)).or_default().push(Outcome::of(row.iter().copied()));
        }
        Self::of(Source::Measured(readings))
    }

    /// A program, or the like. With a `cache` file it is taken to be deterministic, and runs once
    /// per point.
    pub fn objective(
        objective: impl Objective + Clone + Sync,
        cache: Option<&Path>,
    ) -> Result<Self, Error> {
        let cache = cache.map(Cache::open).transpose()?.unwrap_or_default();
        let evaluate = move |point: &Values, wanted: &Wanted, stop: &CancellationToken| {
            execute(objective.clone(), point, wanted, stop)
        };
        Ok(Self::of(Source::Objective(Box::new(evaluate), cache)))
    }

    /// Sets the variance of the Gaussian noise that is added to each reading.
    pub fn with_noise(self, variance: f64) -> Self {
        Self { noise_sd: variance.sqrt(), ..self }
    }

    /// Sets the ranges that private sites give named outcomes.
    pub fn expecting(self, ranges: Ranges) -> Self {
        Self { ranges, ..self }
    }

    /// The best true value of a function with one.
    pub fn optimum(&self) -> Option<f64> {
        self.optimum
    }

    /// True scores among which the best are; empty if those are not known.
    pub(super) fn ideal(&self, brief: &Brief) -> Vec<Vec<f64>> {
        let truths: Vec<Outcome> = match &self.tasks[0].1 {
            Source::Measured(readings) => readings.values().map(|rows| means(rows)).collect(),
            _ => self.optimum.into_iter().map(Outcome::value).collect(),
        };
        let mut ideal: Vec<_> =
            truths.into_iter().filter_map(|truth| scores(truth, brief)).collect();
        // A map's order would show in the last digits of a hypervolume.
        ideal.sort_by_cached_key(|scores| key(scores));
        ideal
    }

    /// The true results.
    pub(super) fn truth(
        &self,
        task: usize,
        brief: &Brief,
        point: &[f64],
    ) -> Result<Outcome, Error> {
        match &self.tasks[task].1 {
            Source::Formula(values) => Ok(values(point)),
            Source::Measured(readings) => {
                Ok(readings.get(&key(point)).map_or(Outcome::FAILED, |at| means(at)))
            }
            Source::Objective(evaluate, cache) => {
                let wanted = Wanted::at(brief, point);
                let evaluate = |values: &Values| evaluate(values, &wanted, &self.stop);
                cache.get_or_evaluate(brief.space.json(point), &wanted.outcomes, evaluate)
            }
        }
    }

    /// One reading, with its noise multiplied by `noisiness`.
    pub(super) fn read(
        &self,
        task: usize,
        brief: &Brief,
        point: &[f64],
        noisiness: f64,
        rng: &mut impl Rng,
    ) -> Result<Outcome, Error> {
        if self.stop.is_cancelled() {
            return Err(AgentError::Stopped.into());
        }
        let reading = match &self.tasks[task].1 {
            Source::Measured(readings) => {
                readings.get(&key(point)).map_or(Outcome::FAILED, |rows| {
                    changed(rows[rng.random_range(0..rows.len())], |position, value| {
                        let centre = mean(&column(rows, position));
                        centre + noisiness * (value - centre)
                    })
                })
            }
            Source::Objective(evaluate, cache) if cache.file.is_none() => {
                evaluate(&brief.space.json(point), &Wanted::at(brief, point), &self.stop)?
            }
            _ => self.truth(task, brief, point)?,
        };
        let noise_sd = noisiness * self.noise_sd;
        Ok(changed(reading, |_, value| value + noise_sd * rng.sample::<f64, _>(StandardNormal)))
    }

    /// The standard deviation of each outcome's true value over the space.
    pub(super) fn spreads(&self, brief: &Brief) -> Result<Vec<f64>, Error> {
        let mut rng = generator(0, "spread", 0);
        let rows = (0..200).map(|_| self.truth(0, brief, &brief.space.random_point(&mut rng)));
        let rows: Vec<Outcome> = rows.collect::<Result<_, _>>()?;
        let spread = |position: usize| {
            let values = column(&rows, position);
            let centre = mean(&values);
            mean(&values.iter().map(|value| (value - centre).powi(2)).collect::<Vec<_>>()).sqrt()
        };
        Ok((0..brief.directions().len()).map(spread).collect())
    }
}

fn execute(
    mut objective: impl Objective,
    point: &Values,
    wanted: &Wanted,
    stop: &CancellationToken,
) -> Result<Outcome, Error> {
    match objective.evaluate_outcomes(point, wanted, stop) {
        Ok(outcome) => Ok(outcome),
        Err(EvaluationError::Failed(cause)) => {
            tracing::warn!("an evaluation failed: it {cause}");
            Ok(Outcome::FAILED)
        }
        Err(EvaluationError::Unusable(cause)) => Err(AgentError::Usage(cause).into()),
        Err(_) => Err(AgentError::Stopped.into()),
    }
}
