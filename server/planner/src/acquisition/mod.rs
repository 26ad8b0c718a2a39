//! What evaluations are expected to be worth.
//!
//! Every acquisition is a [`Batch`]: `knowledge_gradient`, `improvement` and `entropy` for one goal,
//! and `hypervolume` for any other objective. `collaborative` adds the sites' own terms to a central
//! one, and `strategy` says which of these a study uses.
//!
//! `conditioned` keeps a belief up to date as a batch grows. `envelope` and `maxima` are the knowledge
//! gradient's exact and Monte Carlo arithmetic.

mod batch;
mod collaborative;
mod conditioned;
mod entropy;
mod envelope;
mod hypervolume;
mod improvement;
mod knowledge_gradient;
mod maxima;
mod strategy;

pub use batch::{Acquisition, Batch, Effort, Instrument, Noise};
pub use collaborative::{Collaborative, OwnTerm};
pub use entropy::entropy_search;
pub use hypervolume::hypervolume_improvement;
pub use improvement::expected_improvement;
pub use knowledge_gradient::knowledge_gradient;
pub use maxima::Maxima;
pub(crate) use strategy::{Valuation, has_central_term, instrument};
