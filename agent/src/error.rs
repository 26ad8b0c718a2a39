//! Why an agent stops.

use cokg_common::wire::WireError;
use cokg_common::wording::{ACCEPT_CHANGES, BUDGET, CARRY_OVER, STATE};
use cokg_host::program::{Blame, Cause};
use cokg_host::state::StateError;

/// Why an agent stops. The coordinator is never sent one of these.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AgentError {
    /// The state folder cannot be used.
    #[error(transparent)]
    State(#[from] StateError),
    /// What was asked cannot be done; the text gives the remedy.
    #[error("{0}")]
    Usage(String),
    /// Use another state folder for the other study.
    #[error("this state folder belongs to another study: {0}. Use a new {STATE} for this one")]
    OtherStudy(String),
    /// Use another state folder, or agree that this one's records go to the new study.
    #[error(
        "this state folder took part in another organiser's study, and nothing of it was sent to \
         this one. Use a new {STATE}, or add {CARRY_OVER} to bring its records along"
    )]
    OtherOrganiser,
    /// Agree to the changes, which are in words, or leave the study.
    #[error("the study has changed:\n  {}\nTo go on with it, add {ACCEPT_CHANGES}", .0.join("\n  "))]
    Changed(Vec<String>),
    /// Leave the related results out, or change the study.
    #[error(
        "this study cannot use related results. That takes a coordinator of this version or later, \
         with `answer = \"fused\"`, a `strategy` other than \"independent\", and a `noise` other than \
         \"fixed-after-warmup\""
    )]
    NoLending,
    /// Check that the coordinator is the one you meant to join.
    #[error("refused an instruction from the coordinator: {0}. Tell the study's organiser")]
    BadInstruction(#[from] WireError),
    /// Raise the budget if more evaluations are welcome.
    #[error("refused a point beyond the budget of {0} evaluations; raise {BUDGET} to take more")]
    OverBudget(u32),
    /// The coordinator or TLS turned this site away; the text gives the remedy.
    #[error("{0}")]
    Refused(String),
    /// Try again later.
    #[error("cannot reach the coordinator: {0}")]
    Unreachable(String),
    /// Mend the objective, and start again to go on.
    #[error(
        "the last {0} evaluations all failed; mend the objective and start again. The last one {1}"
    )]
    AlwaysFails(u32, String),
    /// Report it: finite records should always give a model.
    #[error("the model cannot be fitted to this site's records; check them for extreme values")]
    Fit,
    /// Start again to go on.
    #[error("stopped before the study was done")]
    Stopped,
}

impl Blame for AgentError {
    fn blame(&self) -> Cause {
        match self {
            Self::State(error) => error.blame(),
            Self::Usage(_)
            | Self::OtherStudy(_)
            | Self::OtherOrganiser
            | Self::Changed(_)
            | Self::NoLending => Cause::BadInput,
            Self::Stopped => Cause::Stopped,
            Self::Unreachable(_) => Cause::Other,
            Self::BadInstruction(_)
            | Self::OverBudget(_)
            | Self::Refused(_)
            | Self::AlwaysFails(..)
            | Self::Fit => Cause::Lasting,
        }
    }
}
