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
//! - [`planner`] is the crate `cokg-planner`. It turns the reports into points and an answer.
//!
//! Around those two are the adapters.
//!
//! - [`service`] has gRPC, the clock and metrics.
//! - [`store`] has SQLite.
//! - [`authority`] has certificates and kits.
//! - [`page`] has the live page.
//! - [`cli`] is the `cokg-server` program.
//!
//! [`ServerError`] is what can go wrong.
//!
//! This library serves the cokg programs. Only what `cokg` exposes of it stays between releases.

pub mod authority;
pub mod cli;
mod error;
pub mod page;
pub mod rounds;
pub mod service;
pub mod store;

pub use cokg_planner as planner;
pub use error::ServerError;
