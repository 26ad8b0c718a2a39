//! Why a coordinator stops, or does not start.

use std::net::SocketAddr;

use cokg_common::wording::{EXPORT_AND_IMPORT, STATE};
use cokg_host::program::{Blame, Cause};
use cokg_host::state::StateError;

/// Why a coordinator stops, or does not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    /// The state folder cannot be used.
    #[error(transparent)]
    State(#[from] StateError),
    /// Mend the study file, or start anew.
    #[error(
        "the study differs from the one in the state folder: {0}. For another study, use a new \
         {STATE}; each site can bring its records with {EXPORT_AND_IMPORT}"
    )]
    ChangedStudy(String),
    /// What was asked cannot be done; the text gives the remedy.
    #[error("{0}")]
    Usage(String),
    /// Choose another address.
    #[error("cannot listen on {0}: {1}; choose another address or port")]
    Listen(SocketAddr, std::io::Error),
    /// A certificate could not be made or read.
    #[error("cannot use the study's certificates: {0}; restore authority.json from a backup")]
    Certificate(String),
    /// The gRPC server failed.
    #[error("the gRPC server failed: {0}")]
    Transport(String),
    /// Start again to go on.
    #[error("stopped before the study was done")]
    Stopped,
}

impl From<rcgen::Error> for ServerError {
    fn from(error: rcgen::Error) -> Self {
        Self::Certificate(error.to_string())
    }
}

impl Blame for ServerError {
    fn blame(&self) -> Cause {
        match self {
            Self::State(error) => error.blame(),
            Self::ChangedStudy(_) | Self::Usage(_) => Cause::BadInput,
            Self::Certificate(_) => Cause::Lasting,
            Self::Stopped => Cause::Stopped,
            Self::Listen(..) | Self::Transport(_) => Cause::Other,
        }
    }
}
