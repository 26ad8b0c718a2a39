//! Evaluating an exact answer again, when something speaks against it.
//!
//! Repeats that agree rule out noise, and the model then takes every result as the truth and asks for no
//! point twice. But they rule out neither a mistake, nor that the answer holds only at some sites.

use cokg_math::linalg::{argmax, median, top};
use cokg_math::method::NoiseRule;
use cokg_math::space::Point;

use crate::history::State;
use crate::model::{Marginal, NoiseStatus, OutcomeModel};
use crate::round::Round;

/// A leader is compared with the result of this rank among the others, since the best may be a mistake too.
const RIVAL: usize = 2;
/// A site doubts a prediction that lies this many standard deviations from its own.
const DOUBT: f64 = 3.0;

/// The slot that should evaluate the `answer` again, if one should, and the answer's position among the
/// request's candidates.
pub(super) fn confirmation(
    round: &Round,
    model: &OutcomeModel,
    answer: &Point,
    slots: &[usize],
) -> Option<(usize, usize)> {
    let repeats_agree = model.noise == NoiseStatus::InDoubt && model.is_deterministic;
    if !repeats_agree || model.is_mean || round.method.noise != NoiseRule::Learned {
        return None;
    }
    // In a continuous space sites evaluate close beside the answer, which tests it as well as a repeat would.
    if round.method.is_continuous() {
        return None;
    }
    let at = round.request.candidates.points().iter().position(|point| point == answer)?;
    let tries = Vec::from_iter(round.history.evaluations.iter().filter(|own| own.point == *answer));
    if slots.is_empty() || tries.iter().any(|own| !matches!(own.state, State::Succeeded(_))) {
        return None;
    }
    let own_belief = |slot: &usize| model.reports[round.slots[*slot]].posterior.marginals()[at];
    if tries.len() < 2 && leads_by_far(model, at) {
        // The result may be from a warm-up, which the history lacks. Its site is the one that is surest.
        return Some((slots[argmax(slots.iter().map(|slot| -own_belief(slot).variance))], at));
    }
    let predicted = prediction(model, at);
    let doubt = |slot: &usize| {
        let name = &round.sites[round.slots[*slot]].name;
        let Marginal { mean, variance } = own_belief(slot);
        let has_tried = tries.iter().any(|own| own.is_by(name));
        if has_tried { 0.0 } else { (predicted - mean).abs() / variance.sqrt() }
    };
    let doubter = slots[argmax(slots.iter().map(doubt))];
    (doubt(&doubter) > DOUBT).then_some((doubter, at))
}

/// The model's prediction at a candidate, in the outcome's units.
fn prediction(model: &OutcomeModel, candidate: usize) -> f64 {
    model.surrogate.in_units(model.site, model.marginals[candidate]).0
}

/// Whether a candidate leads the best results by more than those lead a typical one.
fn leads_by_far(model: &OutcomeModel, candidate: usize) -> bool {
    let others = model.evaluated.iter().filter(|other| **other != candidate);
    let others = Vec::from_iter(others.map(|other| prediction(model, *other)));
    let rival = top(&others, RIVAL).get(RIVAL - 1).map(|at| others[*at]);
    rival
        .zip(median(&others))
        .is_some_and(|(rival, typical)| prediction(model, candidate) - rival > rival - typical)
}
