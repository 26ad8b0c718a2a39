//! A model of one outcome, from the sites' posteriors.
//!
//! `outcome` builds the model, and the rest of the planner sees it through the [`Surrogate`] trait.
//! There are two surrogates.
//!
//! - `fused` is one Gaussian process on all sites' evidence. `pseudo_observations` recovers that
//!   evidence from each posterior, and `pool` gathers it. `fit` and `site_terms` find the
//!   `hyperparameters` with the greatest `log_posterior`, which is the `likelihood` plus the `hyperprior`.
//! - `reported` takes the posteriors as they came, as the paper does.
//!
//! `barycenter` averages beliefs that differ, with the help of `polar`. `carry` lets an old report
//! stand in for a site that is away. `inducing` picks the points that evidence is pooled through,
//! `diagnostics` finds the sites that disagree, and `warps` makes the next round's warps.

mod barycenter;
mod carry;
mod diagnostics;
mod fit;
mod fused;
mod hyperparameters;
mod hyperprior;
mod inducing;
mod likelihood;
mod log_posterior;
mod outcome;
mod polar;
mod pool;
mod pseudo_observations;
mod reported;
mod site_terms;
mod surrogate;
#[cfg(test)]
mod tests;
mod warps;

pub use barycenter::barycenter;
pub(crate) use hyperparameters::SiteTerms;
pub(crate) use outcome::{NoiseStatus, OutcomeModel, REPEATS_TO_RULE_OUT_NOISE};
pub(crate) use reported::{most_optimistic, precision_weighted};
pub use surrogate::{Belief, Marginal, Relation, Surrogate};
pub(crate) use warps::offer_warps;
