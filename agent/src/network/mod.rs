//! The site's side of the protocol, over gRPC.

mod connection;
mod diagnosis;
mod link;
mod run;
mod visit;

pub use connection::Connection;
pub use run::run;
pub use visit::{Contact, contact, leave};
