//! Finding the points to evaluate.
//!
//! `evolution` searches the space for `candidates`, by moves to `neighbours`, and by an `ascent` in the
//! kernel's `metric`. `assign` gives each slot of the round one of them. A few slots go to `checks` of the
//! model, such as the `confirmation` of an exact answer. The rest are chosen in `joint`: `screening` keeps
//! the candidates that are worth a joint belief, `regions` divides a large batch, and `greedy` maximises the
//! acquisition. Last, `rounding` makes points easy for a person to set.

mod ascent;
mod assign;
mod candidates;
mod checks;
mod confirmation;
mod evolution;
mod greedy;
mod joint;
mod metric;
mod neighbours;
mod regions;
mod rounding;
mod screening;

pub(crate) use assign::assign;
pub(crate) use candidates::Candidates;
pub(crate) use evolution::search;
pub use greedy::{Repeats, Slot, choose_batch};
pub(crate) use joint::batch_values;
pub(crate) use neighbours::Neighbours;
