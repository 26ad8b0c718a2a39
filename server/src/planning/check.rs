//! Spending an evaluation on the best point itself.
//!
//! No acquisition asks for that, since each trusts the model. Yet only such readings expose a lucky
//! result, noise that the model has missed, a peak sharper than the model, or where failures begin.

use cokg_common::study::AnswerRule;

use super::{Round, Surface};

/// One evaluation in this many is a check, and at most one a round.
const EVALUATIONS_PER_CHECK: usize = 8;
/// A site makes this many checks running, as it learns its noise from its own repeats.
const CHECKS_PER_TURN: usize = 3;
/// A point with this many results needs no more.
const ENOUGH_RESULTS: usize = 6;

/// An evaluation that is settled before the rest of the batch is chosen.
pub(super) struct Check {
    /// A position in [`Round::ready`].
    pub slot: usize,
    /// A position among the allowed candidates.
    pub candidate: usize,
}

/// This round's check, if it has one. Some site must be ready.
pub(super) fn due(round: &Round, surface: &Surface, allowed: &[usize]) -> Option<Check> {
    let (number, slots) = (round.number as usize, round.ready.len());
    let checks_by = |round: usize| round * slots.min(EVALUATIONS_PER_CHECK) / EVALUATIONS_PER_CHECK;
    let scheduled =
        round.study.answer == AnswerRule::Fused && checks_by(number) > checks_by(number - 1);
    let probes_failures = round.outcomes.has_failures() && number.is_multiple_of(2);
    if !scheduled && !probes_failures {
        return None;
    }
    let candidate = surface.best(&round.candidates().features().select_rows(allowed));
    let point = &round.candidates().points()[allowed[candidate]];
    let wanted = match round.outcomes.results_at(point) {
        0 => scheduled || round.outcomes.safer_than(&round.study.brief.space, point).is_some(),
        results => scheduled && results < ENOUGH_RESULTS,
    };
    wanted.then_some(Check { slot: checks_by(number) / CHECKS_PER_TURN % slots, candidate })
}
