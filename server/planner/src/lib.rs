//! One round's arithmetic at a cokg coordinator: posteriors in, points and an answer out.
//!
//! It does no I/O, and is not stable between releases. docs/method.md has the mathematics.
//!
//! # Layout
//!
//! - [`central`] makes one model from the sites' posteriors.
//! - [`acquisition`] finds what a batch of points is worth, and the best batch.
//! - [`planning`] runs those two as one pure step, with the answer and the next survey.
//!
//! [`Tolerances`] sets the work of every approximation.

pub mod acquisition;
pub mod central;
pub mod planning;
mod tolerances;

pub use tolerances::Tolerances;
