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
//! # Layout
//!
//! - [`Local`]: a coordinator and its agents in one process, over gRPC.
//! - `simulation`: the same two state machines without sockets, over strategies and seeds.
//! - `problems`: test functions with known optima.
//! - `scaffold`: a first study file.
//! - `cli`: the `cokg` program.
//!
//! Those modules serve the program, and change between releases.

mod local;
#[doc(hidden)]
pub mod problems;
#[doc(hidden)]
pub mod scaffold;
#[doc(hidden)]
pub mod simulation;

pub use cokg_agent::{Command, EvaluationError, Objective, Values};
pub use cokg_common::protocol::{Answer, SiteName};
pub use cokg_common::study::Study;
use cokg_host::program::Blame;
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
    fn is_bad_input(&self) -> bool {
        match self {
            Self::Agent(error) => error.is_bad_input(),
            Self::Server(error) => error.is_bad_input(),
            Self::State(error) => error.is_bad_input(),
            Self::Refused(_) | Self::Io(_) => false,
        }
    }
}
