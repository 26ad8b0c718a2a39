//! From a failed call to what the site's operator should do.

use std::error::Error;
use std::io::{self, ErrorKind};

use cokg_common::wording::{KIT, SERVER};
use rustls::CertificateError;
use tonic::{Code, ConnectError, Status};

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

/// An error and all that it wraps. An I/O error's `source` would skip the one inside it.
fn chain<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| {
        if let Some(io) = error.downcast_ref::<h2::Error>().and_then(h2::Error::get_io) {
            return Some(io as _);
        }
        let inside = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        inside.map(|inside| inside as _).or_else(|| (*error).source())
    })
}

fn find<'a, E: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a E> {
    chain(error).find_map(|error| error.downcast_ref())
}

const NEW_KIT: &str = "ask the study's organiser for a new kit";

/// A failed call, and what is known of the connection that it was made on.
pub(super) struct Call<'a> {
    pub connection: &'a Connection,
    pub server: String,
    /// Whether this site has joined through that connection before. Nonsense in reply is then a
    /// balancer's or a proxy's, and no sign of a wrong address.
    pub has_worked: bool,
    pub has_proxy: bool,
}

impl Call<'_> {
    pub fn diagnose(&self, status: &Status) -> Fault {
        let refused = |text: String| Fault::Final(AgentError::Refused(text));
        let server = &self.server;
        // Only an error from this end's transport has a source.
        if let Some(error) = status.source() {
            let is_unanswered =
                find::<h2::Error>(error).is_none() && find::<ConnectError>(error).is_some();
            let may_need_kit = !self.connection.is_secure() && !self.has_worked && !is_unanswered;
            let hint = if may_need_kit {
                format!(" (if it uses TLS, join with {KIT})")
            } else {
                String::new()
            };
            let passing = || Fault::Passing(format!("{server}: {}{hint}", causes(error)));
            return self.lasting(error).map_or_else(passing, refused);
        }
        let words: String =
            status.message().chars().filter(|c| !c.is_control()).take(500).collect();
        // A status that was made up from a bare HTTP code has none.
        let is_from_grpc = !status.metadata().is_empty();
        match status.code() {
            Code::FailedPrecondition => Fault::NotJoined,
            Code::Unauthenticated | Code::PermissionDenied if !is_from_grpc && self.has_worked => {
                Fault::Passing(format!("{server}: {words}"))
            }
            Code::Unauthenticated
            | Code::PermissionDenied
            | Code::InvalidArgument
            | Code::OutOfRange => refused(format!("the coordinator refused this site: {words}")),
            Code::Unimplemented if !self.has_worked => {
                refused(format!("{server} is no cokg coordinator; check the address"))
            }
            _ => Fault::Passing(format!("{server}: {words}")),
        }
    }

    /// The cause and the remedy of a transport's error, if trying again cannot help.
    fn lasting(&self, error: &(dyn Error + 'static)) -> Option<String> {
        let (server, cause, is_secure) = (&self.server, causes(error), self.connection.is_secure());
        if self.connection.has_expired() {
            return Some(format!("this site's certificate has expired; {NEW_KIT}"));
        }
        // The direct route may be the one that works, and a proxy may show its own certificate.
        if self.has_worked && self.has_proxy {
            return None;
        }
        let tls = find::<rustls::Error>(error);
        if let Some(rustls::Error::InvalidCertificate(fault)) = tls {
            return Some(match fault {
                CertificateError::NotValidForName
                | CertificateError::NotValidForNameContext { .. } => {
                    format!(
                        "the coordinator's certificate does not cover {server} ({cause}). Give one of \
                         its names in {SERVER}, or have the organiser add this one with `cokg-server \
                         init --host`"
                    )
                }
                CertificateError::UnknownIssuer | CertificateError::BadSignature => format!(
                    "this kit is for another study than the one at {server}; check the address, or {NEW_KIT}"
                ),
                _ => format!(
                    "cannot trust {server} ({cause}); check this machine's clock, or tell the organiser"
                ),
            });
        }
        // In TLS 1.3 a site's certificate is refused after the handshake, when HTTP/2 is reading.
        // That keeps only the kind of the error.
        let is_alert =
            find::<io::Error>(error).is_some_and(|io| io.kind() == ErrorKind::InvalidData);
        let reason = find::<h2::Error>(error).and_then(h2::Error::reason);
        if self.has_worked {
            None
        } else if matches!(tls, Some(rustls::Error::InvalidMessage(_))) {
            Some(format!(
                "{server} does not speak TLS; check the address, or use --insecure on both ends"
            ))
        } else if is_secure && is_alert {
            Some(format!("{server} refused this site's certificate ({cause}); {NEW_KIT}"))
        } else if !is_secure && reason == Some(h2::Reason::FRAME_SIZE_ERROR) {
            Some(format!("{server} does not speak plaintext gRPC; join with {KIT}, not --insecure"))
        } else {
            None
        }
    }
}
