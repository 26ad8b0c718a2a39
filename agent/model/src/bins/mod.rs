//! Results that are known only by the bin that each was said to fall in.
//!
//! A *reading* is the true result, which the model never sees.
//!
//! `response` has what one bin says of its reading. `propagation` fits a Gaussian process to all
//! bins, and `forecast` cuts its prediction of the next reading into bins.

mod forecast;
mod propagation;
mod response;
#[cfg(test)]
mod tests;

pub use self::forecast::{Estimate, Forecast};
pub(crate) use self::propagation::Propagation;
pub use self::response::Response;
use cokg_math::kernel::Family;

/// A released bin, with greater as better. An outermost bin has an infinite edge.
#[derive(Clone, Copy, PartialEq)]
pub struct Bin {
    /// The least reading in it.
    pub low: f64,
    /// The least reading that lies above it.
    pub high: f64,
    /// Whether its location is only the centre of a cell.
    pub is_coarse: bool,
}

/// A site's released bins, and what anyone may know of how they were made.
#[derive(Clone)]
pub struct Binned {
    /// One for each result.
    pub bins: Vec<Bin>,
    /// How each was released.
    pub response: Response,
    /// The least and the greatest result that were expected before any came.
    pub first_guess: [f64; 2],
    /// The width of a cell along each axis of the features.
    pub cell: Vec<f64>,
    /// The kernel's shape.
    pub family: Family,
}
