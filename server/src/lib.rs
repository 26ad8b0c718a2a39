//! The coordinator of a cokg study. It gets posteriors, and gives each site its next point.
//!
//! The method is that of Zhan, Zhang, Righter, Zheng and Anderson, "Collaborative Bayesian
//! Optimization via Wasserstein Barycenters"; docs/method.md has the details and the costs.
//!
//! # Layout
//!
//! A round passes through these modules in order.
//!
//! - [`rounds`] knows who has reported and when to stop waiting, with no socket and no clock.
//! - [`central`] makes one model from the sites' posteriors.
//! - [`acquisition`] finds what a batch of points is worth, and the best batch.
//! - [`planning`] runs those two as one pure step, with the answer and the next candidates.
//!
//! The last three are `cokg-planner`'s. Around them are the adapters.
//!
//! - [`service`] has gRPC, the clock and metrics.
//! - [`store`] has SQLite.
//! - [`authority`] has certificates and kits.
//! - [`page`] has the live page.
//! - [`cli`] is the `cokg-server` program.
//!
//! [`Tolerances`] sets the work of every approximation, and [`ServerError`] is what can go wrong.
//!
//! This library serves the cokg programs. Only what `cokg` exposes of it stays between releases.

pub mod authority;
pub mod cli;
mod error;
pub mod page;
pub mod rounds;
pub mod service;
pub mod store;

pub use cokg_planner::{Tolerances, acquisition, central, planning};
pub use error::ServerError;
