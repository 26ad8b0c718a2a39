//! What a study wants of its outcomes: goals, targets and limits. One goal is the simplest case.
//!
//! `scale` turns one outcome's model values into scores and chances. `goals` puts all outcomes
//! together as the `Objective`. `undominated` is the set of scores that would improve on the best so
//! far, and `failures` is where results are not to be had.

mod cohort;
mod failures;
mod goals;
mod scale;
mod undominated;

pub(crate) use cohort::Cohort;
pub(crate) use failures::Failures;
pub(crate) use goals::{Objective, by_point};
pub use scale::Scale;
pub use undominated::Undominated;
