//! The arithmetic that a cokg site and its coordinator share. It does no I/O.
//!
//! Only what `cokg` and `cokg-agent` expose of this library stays between releases.
//!
//! # Layout
//!
//! - [`space`], [`outcome`] and [`method`]: what is optimised, and how.
//! - [`candidates`]: finite sets of points of a space.
//! - [`kernel`], [`correlation`], [`warp`], [`prior`] and [`posterior`]: Gaussian beliefs on them.
//! - [`linalg`], [`normal`], [`pareto`], [`random`] and [`text`]: building blocks.

pub mod candidates;
pub mod correlation;
pub mod kernel;
pub mod linalg;
pub mod method;
pub mod normal;
pub mod outcome;
pub mod pareto;
pub mod posterior;
pub mod prior;
pub mod random;
pub mod space;
pub mod text;
pub mod warp;
