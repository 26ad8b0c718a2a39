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
pub(crate) use link::{Departure, SharedSite};
pub use run::{MAX_PARALLEL, lend, run, run_parallel, run_pooled};
pub(crate) use run::{lend_shared, take_part};
pub use visit::{Contact, contact, leave, withdraw};
pub(crate) use visit::{Errand, exchange, say_goodbye};
