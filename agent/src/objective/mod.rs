//! The black box: a command, or a Rust closure.

mod command;
mod output;

pub use command::{Command, parse_timeout};
use tokio_util::sync::CancellationToken;

/// A point as each parameter's name and value.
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

/// Something that can be evaluated at a point. It runs on a thread that may block.
///
/// Every `FnMut(&Values) -> f64` is one; it fails by returning NaN.
pub trait Objective: Send + 'static {
    /// The result at `point`. A long evaluation should give up once `stop` is cancelled.
    fn evaluate(
        &mut self,
        point: &Values,
        stop: &CancellationToken,
    ) -> Result<f64, EvaluationError>;
}

impl<F: FnMut(&Values) -> f64 + Send + 'static> Objective for F {
    fn evaluate(&mut self, point: &Values, _: &CancellationToken) -> Result<f64, EvaluationError> {
        Ok(self(point))
    }
}
