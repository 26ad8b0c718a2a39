//! The site's side of the protocol, over gRPC.

mod connection;
mod diagnosis;
mod key;
mod link;
mod route;
mod run;
mod visit;
mod workers;

pub use connection::Connection;
pub(crate) use key::{KEY_FILE, signing_request};
pub use run::{MAX_PARALLEL, run, run_parallel};
pub use visit::{Contact, contact, leave};
