//! The black box: a command, or a Rust closure.

mod command;
mod named;
mod output;
mod process;
#[cfg_attr(unix, path = "tree_unix.rs")]
#[cfg_attr(windows, path = "tree_windows.rs")]
mod tree;

use cokg_common::study::Brief;
use cokg_common::text::fold;
pub use command::{Command, parse_timeout};
use tokio_util::sync::CancellationToken;

use crate::Outcome;

/// A point as each active parameter's name and value.
pub type Values = serde_json::Map<String, serde_json::Value>;

/// Why an evaluation gave no result. The text stays at the site.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EvaluationError {
    /// This point failed, and the study goes on. The text completes "The evaluation …".
    #[error("{0}")]
    Failed(String),
    /// No point can be evaluated, so the agent stops.
    #[error("{0}")]
    Unusable(String),
    /// The agent was told to stop; the point is evaluated again on its next start.
    #[error("was stopped")]
    Stopped,
}

/// What an evaluation is to give, and what its point leaves out.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Wanted {
    /// The names of the study's outcomes, in order; empty if it has one without a name.
    pub outcomes: Vec<String>,
    /// The names of the parameters that are not active at the point.
    pub inactive: Vec<String>,
}

impl Wanted {
    /// What a study wants at a point.
    pub fn at(brief: &Brief, point: &[f64]) -> Self {
        let inactive = brief.space.settings(point).into_iter().filter(|(_, value)| value.is_none());
        Self {
            outcomes: brief.outcomes.iter().map(|outcome| outcome.name.clone()).collect(),
            inactive: inactive.map(|(parameter, _)| parameter.name().into()).collect(),
        }
    }
}

/// Something that can be evaluated at a point. It runs on a thread that may block.
///
/// Every `FnMut(&Values) -> f64` is one; it fails by returning NaN. For several outcomes, see
/// [`NamedResults`].
pub trait Objective: Send + 'static {
    /// The result at `point`. A long evaluation should give up once `stop` is cancelled.
    fn evaluate(
        &mut self,
        point: &Values,
        stop: &CancellationToken,
    ) -> Result<f64, EvaluationError>;

    /// The result of each outcome that is `wanted`. This is what an agent calls, and unless it is
    /// replaced it serves a study with one outcome.
    fn evaluate_outcomes(
        &mut self,
        point: &Values,
        wanted: &Wanted,
        stop: &CancellationToken,
    ) -> Result<Outcome, EvaluationError> {
        if wanted.outcomes.len() > 1 {
            let fault = "the study has several outcomes, and the objective gives one number";
            return Err(EvaluationError::Unusable(format!("{fault}; use `NamedResults`")));
        }
        self.evaluate(point, stop).map(Outcome::value)
    }
}

impl<F: FnMut(&Values) -> f64 + Send + 'static> Objective for F {
    fn evaluate(&mut self, point: &Values, _: &CancellationToken) -> Result<f64, EvaluationError> {
        Ok(self(point))
    }
}

/// An objective whose closure gives results by name, as in `[("yield", 81.0), ("cost", 3.5)]`.
///
/// An outcome that it leaves out, or gives as NaN, was not measured. Other names are passed over.
#[derive(Clone, Debug)]
pub struct NamedResults<F>(pub F);

impl<F, Results, Name> Objective for NamedResults<F>
where
    F: FnMut(&Values) -> Results + Send + 'static,
    Results: IntoIterator<Item = (Name, f64)>,
    Name: AsRef<str>,
{
    fn evaluate(&mut self, _: &Values, _: &CancellationToken) -> Result<f64, EvaluationError> {
        let fault = "the objective names its results, and the study has no [[outcome]]; add them";
        Err(EvaluationError::Unusable(fault.into()))
    }

    fn evaluate_outcomes(
        &mut self,
        point: &Values,
        wanted: &Wanted,
        stop: &CancellationToken,
    ) -> Result<Outcome, EvaluationError> {
        if wanted.outcomes.is_empty() {
            return self.evaluate(point, stop).map(Outcome::value);
        }
        let results: Vec<(Name, f64)> = self.0(point).into_iter().collect();
        let value = |name: &String| {
            let found = results.iter().rfind(|(given, _)| fold(given.as_ref()) == fold(name));
            found.map_or(f64::NAN, |(_, value)| *value)
        };
        Ok(Outcome::values(wanted.outcomes.iter().map(value)))
    }
}
