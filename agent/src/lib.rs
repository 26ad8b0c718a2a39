//! One site of a cokg study. It keeps its records, and sends a Gaussian-process posterior.
//!
//! ```no_run
//! use cokg_agent::{Connection, Settings, Site, Store, Values};
//!
//! # async fn example() -> Result<(), cokg_agent::AgentError> {
//! let site = Site::open(Store::open("state".as_ref())?, Settings::default())?;
//! let connection = Connection::from_kit_file("lab-a.kit".as_ref(), None)?;
//! let objective = |point: &Values| (point["x"].as_f64().unwrap_or(f64::NAN) - 0.3).powi(2);
//! let (answer, space) = cokg_agent::run(site, connection, objective, Default::default()).await?;
//! println!("{}", space.label(&answer.point));
//! # Ok(())
//! # }
//! ```
//!
//! # Layout
//!
//! A result passes through these modules in order.
//!
//! - `objective`: a command or a closure gives the result. Or a person does, from a `sheet`.
//! - `record`, `store`, `history`: it is kept, with those imported from tables.
//! - `privacy`: the form of it that may shape a message is made, once.
//! - the crate `cokg-model`: a Gaussian process on those forms gives the posterior.
//! - `site`: what to do next, with no socket and no clock.
//! - `network`, `sent`: the calls to the coordinator, and the log of them.
//! - `audit`: what those calls gave away.
//! - `report`: the site's own page, which is never sent.
//!
//! `error` has what can go wrong, and `cli` is the `cokg-agent` program.

mod audit;
#[doc(hidden)]
pub mod cli;
mod error;
mod history;
mod network;
mod objective;
mod privacy;
mod record;
mod report;
mod sent;
mod sheet;
mod site;
mod store;

pub use audit::{Audit, Disclosure, Finding, Trade};
pub use error::AgentError;
pub use history::Imported;
pub use network::{
    Connection, Contact, MAX_PARALLEL, contact, leave, lend, run, run_parallel, withdraw,
};
pub use objective::{Command, EvaluationError, NamedResults, Objective, Values, Wanted};
pub use privacy::{Noise, Privacy, Spent, Surprise};
pub use record::Outcome;
pub use sheet::SheetFormat;
pub use site::{Best, Settings, Site, Status, Task};
pub use store::Store;
// For the other cokg programs; these change between releases.
#[doc(hidden)]
pub use {
    network::run_pooled,
    objective::parse_timeout,
    privacy::{LastingPrivacy, NamedRange, NoiseFlags, PrivacyFlags, Ranges},
    site::Effect,
    site::Review,
    site::Step,
};
