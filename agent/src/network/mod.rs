//! The site's side of the protocol, over gRPC.

mod connection;
mod diagnosis;
mod link;
mod run;
mod visit;
mod workers;

pub use connection::Connection;
pub use run::{MAX_PARALLEL, run, run_parallel};
pub use visit::{Contact, contact, leave};
