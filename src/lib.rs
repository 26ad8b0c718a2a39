//! Collaborative Bayesian optimisation: what needs the sites and the coordinator on one machine.
//!
//! ```
//! use cokg::{Study, Values};
//!
//! let study: Study = r#"
//!     goal = "minimize"
//!     rounds = 5
//!     parameter = [{ name = "x", type = "float", low = 0, high = 1 }]
//! "#.parse()?;
//! let objective = |point: &Values| (point["x"].as_f64().unwrap_or(f64::NAN) - 0.3).powi(2);
//! let answer = cokg::Local::new(study).run_blocking(|_site| objective)?;
//! assert!((answer.point[0] - 0.3).abs() < 0.01);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! With several outcomes, the closure names its results:
//!
//! ```
//! use cokg::{NamedResults, Study, Values};
//!
//! let study: Study = r#"
//!     rounds = 5
//!     parameter = [{ name = "x", type = "float", low = 0, high = 1 }]
//!     outcome = [{ name = "yield", goal = "maximize" }, { name = "cost", at_most = 0.25 }]
//! "#.parse()?;
//! let objective = |point: &Values| {
//!     let x = point["x"].as_f64().unwrap_or(f64::NAN);
//!     [("yield", x), ("cost", x * x)]
//! };
//! let answer = cokg::Local::new(study).run_blocking(|_site| NamedResults(objective))?;
//! assert!(answer.is_feasible() && (0.49..=0.5).contains(&answer.point[0]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Layout
//!
//! - [`Local`]: a coordinator and its agents in one process, over gRPC.
//! - `simulation`: the same two state machines without sockets, over strategies and seeds.
//! - `solo`: one model of records that need not be kept apart, for a baseline and for Optuna.
//! - `problems`: test functions with known optima.
//! - `scaffold`: a first study file.
//! - `cli`: the `cokg` program.
//!
//! Those modules serve the program and the Python package, and change between releases.

#[doc(hidden)]
pub mod cli;
mod local;
#[doc(hidden)]
pub mod problems;
#[doc(hidden)]
pub mod scaffold;
#[doc(hidden)]
pub mod simulation;
#[doc(hidden)]
pub mod solo;

pub use cokg_agent::{
    Command, EvaluationError, NamedResults, Noise, Objective, Outcome, Privacy, Settings, Surprise,
    Values, Wanted,
};
pub use cokg_common::protocol::{Answer, FrontPoint, Prediction, SiteName};
pub use cokg_common::study::Study;
use cokg_host::program::{Blame, Cause};
pub use local::Local;
pub use tokio_util::sync::CancellationToken;

/// Why a study on this machine stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An agent stopped.
    #[error(transparent)]
    Agent(#[from] cokg_agent::AgentError),
    /// The coordinator stopped.
    #[error(transparent)]
    Server(#[from] cokg_server::ServerError),
    /// State could not be used.
    #[error(transparent)]
    State(#[from] cokg_host::state::StateError),
    /// The coordinator turned a simulated site down, which is a bug worth reporting.
    #[error(transparent)]
    Refused(#[from] cokg_server::rounds::Refusal),
    /// The machine refused a thread or a temporary folder.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Blame for Error {
    fn blame(&self) -> Cause {
        match self {
            Self::Agent(error) => error.blame(),
            Self::Server(error) => error.blame(),
            Self::State(error) => error.blame(),
            Self::Refused(_) | Self::Io(_) => Cause::Other,
        }
    }
}
