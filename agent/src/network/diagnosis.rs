//! From a failed call to what the site's operator should do.

use std::error::Error;

use tonic::{Code, Status};

use super::Connection;
use crate::AgentError;

/// What a failed call means.
pub(super) enum Fault {
    /// The coordinator does not count this site in; join again.
    NotJoined,
    /// It may work later, or at another address.
    Passing(String),
    /// Trying again cannot help.
    Final(AgentError),
}

impl From<AgentError> for Fault {
    fn from(error: AgentError) -> Self {
        Self::Final(error)
    }
}

/// The innermost cause of an error, which is the one that says something.
pub(super) fn causes(error: &(dyn Error + 'static)) -> String {
    let innermost = std::iter::successors(Some(error), |error| (*error).source()).last();
    innermost.unwrap_or(error).to_string()
}

pub(super) fn diagnose(status: &Status, connection: &Connection, server: &str) -> Fault {
    let refused = |text: String| Fault::Final(AgentError::Refused(text));
    let new_kit = "ask the study's organiser for a new kit";
    // Only an error from this end's transport has a source; the rest are the coordinator's words.
    let Some(cause) = status.source().map(causes) else {
        let words: String =
            status.message().chars().filter(|c| !c.is_control()).take(500).collect();
        return match status.code() {
            Code::FailedPrecondition => Fault::NotJoined,
            Code::Unauthenticated
            | Code::PermissionDenied
            | Code::InvalidArgument
            | Code::OutOfRange => refused(format!("the coordinator refused this site: {words}")),
            Code::Unimplemented => {
                refused(format!("{server} is no cokg coordinator; check the address"))
            }
            _ => Fault::Passing(format!("{server}: {words}")),
        };
    };
    let says = |words: &[&str]| words.iter().any(|word| cause.contains(word));
    if connection.has_expired() || says(&["alert: CertificateExpired"]) {
        refused(format!("this site's certificate has expired; {new_kit}"))
    } else if says(&["not valid for name"]) {
        refused(format!(
            "the coordinator's certificate does not cover {server} ({cause}). Give one of its names \
             in --server, or have the organiser add this one with `cokg-server init --host`"
        ))
    } else if says(&["UnknownIssuer", "BadSignature", "UnknownCA", "alert: DecryptError"]) {
        refused(format!(
            "this kit is for another study than the one at {server}; check the address, or {new_kit}"
        ))
    } else if says(&["invalid peer certificate"]) {
        refused(format!(
            "cannot trust {server} ({cause}); check this machine's clock, or tell the organiser"
        ))
    } else if says(&["corrupt message"]) {
        refused(format!(
            "{server} does not speak TLS; check the address, or use --insecure on both ends"
        ))
    } else if !connection.is_secure() && says(&["frame with invalid size"]) {
        refused(format!("{server} does not speak plaintext gRPC; join with --kit, not --insecure"))
    } else if !connection.is_secure() && !says(&["refused", "lookup", "timed out", "unreachable"]) {
        Fault::Passing(format!("{server}: {cause} (if it uses TLS, join with --kit)"))
    } else {
        Fault::Passing(format!("{server}: {cause}"))
    }
}
