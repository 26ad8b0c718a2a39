//! Evaluations that test the model itself. No acquisition asks for them, since each trusts the model.
//!
//! A check is a slot and the position of a candidate.

use std::collections::HashSet;

use cokg_math::linalg::top;
use cokg_math::method::NoiseRule;
use cokg_math::space::{Point, key};

use super::candidates::Candidates;
use super::confirmation::confirmation;
use crate::history::State;
use crate::model::{NoiseStatus, OutcomeModel, REPEATS_TO_RULE_OUT_NOISE};
use crate::objective::Objective;
use crate::round::{Disagreement, Round};

/// Repeats are this many rounds apart, so that each is at a better point than the last. A study with
/// batches has few rounds, so there they may follow each other.
pub(super) const ROUNDS_PER_REPEAT: usize = 3;
/// Under noise, at most one evaluation in this many is a repeat, so that a small study still explores.
const EVALUATIONS_PER_REPEAT: usize = 12;
/// Likewise for exploitation steps.
const EVALUATIONS_PER_EXPLOITATION: usize = 4;

/// How many rounds with so many `slots` it takes to make so many `evaluations`.
fn rounds_for(evaluations: usize, slots: usize) -> usize {
    evaluations.div_ceil(slots.max(1))
}

/// This round's check for one cohort, among its `slots`. `open` is as [`Candidates::open`] gives it.
/// Sites are taken to have noise of one kind, so only one cohort in a round `may_repeat`.
pub(super) fn model_check(
    candidates: &Candidates,
    open: &[Vec<bool>],
    answer: &Point,
    slots: &[usize],
    may_repeat: bool,
) -> Option<(usize, usize)> {
    let (objective, round) = (candidates.objective, candidates.objective.round);
    let repeat = |(model, open): (&&OutcomeModel, &Vec<bool>)| {
        let mut slots = slots.to_vec();
        slots.retain(|slot| model.sites[round.slots[*slot]].has_results);
        confirmation(round, model, answer, &slots)
            .or_else(|| repeat(round, model, open, answer, &slots))
    };
    let exploitation = || Some((*slots.first()?, exploitation_step(candidates, &open[0])?));
    objective.models.iter().zip(open).filter(|_| may_repeat).find_map(repeat).or_else(exploitation)
}

/// The first slot of each site that seems stuck, and has yet to be given the study's `answer`. Such a site
/// may only have missed a peak on a plateau, and its result there shows whether it has.
pub(super) fn stuck_slots(study: &Objective, answer: &Point) -> Vec<usize> {
    let round = study.round;
    let is_due = |site: &usize| {
        let mut own =
            round.history.evaluations.iter().filter(|at| at.is_by(&round.sites[*site].name));
        study.models.iter().any(|at| at.sites[*site].disagreement == Some(Disagreement::Stuck))
            && own.all(|evaluation| evaluation.point != *answer)
    };
    let sites = (0..round.sites.len()).filter(is_due);
    sites.filter_map(|site| round.slots.iter().position(|at| *at == site)).collect()
}

/// Only a repeat can tell noise from detail, or expose a lucky result. So unless noise is ruled out, a
/// site now and then evaluates the `answer` again, or else its own best point.
fn repeat(
    round: &Round,
    model: &OutcomeModel,
    open: &[bool],
    answer: &Point,
    slots: &[usize],
) -> Option<(usize, usize)> {
    // A report merges repeats that have errors of their own, so such results are repeated by another
    // site. That also spares a private site spending ε twice at one point.
    let refit = |slot: &usize| model.reports[round.slots[*slot]].refit();
    let has_errors = |slot: &usize| {
        refit(slot).is_some_and(|at| at.errors.iter().any(|errors| errors.expected_variance > 0.0))
    };
    // An agent that sends no refit does not count its repeats, so they would show nothing.
    let (blurred, exact): (Vec<usize>, Vec<usize>) =
        slots.iter().filter(|slot| refit(slot).is_some()).partition(|slot| has_errors(slot));
    let is_across_sites = exact.is_empty();

    let ended = round.history.evaluations.iter().filter(|at| at.state != State::Pending);
    let distinct: HashSet<_> = ended
        .clone()
        .map(|at| (key(&at.point), at.site.as_ref().filter(|_| !is_across_sites)))
        .collect();
    let counted = model.reports.iter().filter_map(|report| Some(report.refit()?.repeats as usize));
    let made = counted.sum::<usize>().max(ended.count() - distinct.len());
    let (number, affordable) =
        (round.number as usize, rounds_for(EVALUATIONS_PER_REPEAT, round.slots.len()));
    let apart =
        if round.has_batches() { affordable.min(ROUNDS_PER_REPEAT) } else { ROUNDS_PER_REPEAT };
    let is_about_to_stop = !open.contains(&true);
    let is_due = match model.noise {
        NoiseStatus::LeftToSites => false,
        NoiseStatus::Shown if made > 0 => number.is_multiple_of(apart.max(affordable)),
        _ => made < REPEATS_TO_RULE_OUT_NOISE && (is_about_to_stop || number >= apart * (made + 1)),
    };
    if !is_due || round.method.noise != NoiseRule::Learned {
        return None;
    }

    let points = round.request.candidates.points();
    let merit =
        |at: &usize| if points[*at] == *answer { f64::MAX } else { model.marginals[*at].mean };
    let suits = |slot: &usize, at: usize| {
        let name = &round.sites[round.slots[*slot]].name;
        round.history.succeeded().any(|own| own.is_by(name) && own.point == points[at])
            != is_across_sites
    };
    let slots = if is_across_sites { blurred } else { exact };
    let order = top(&Vec::from_iter(model.evaluated.iter().map(merit)), model.evaluated.len());
    let mut best_first = order.into_iter().map(|position| model.evaluated[position]);
    let check = best_first.find_map(|at| Some((*slots.iter().find(|slot| suits(slot, at))?, at)));
    // Private records can leave nothing new to try before any point has been assigned.
    let first = || Some((*slots.first()?, points.iter().position(|point| point == answer)?));
    let check =
        check.or_else(|| first().filter(|_| is_about_to_stop && model.evaluated.is_empty()));
    check.filter(|(_, at)| round.history.pending().all(|pending| pending.point != points[*at]))
}

/// The peak of the predictions, if it is open and due. The acquisition trusts the mean between evaluated
/// points, and so has no reason to evaluate there. Yet only that shows how sharp the peak is, or lets the
/// peak be the answer while noise is in doubt. With several goals, the peaks are the ends of the front.
fn exploitation_step(candidates: &Candidates, open: &[bool]) -> Option<usize> {
    let objective = candidates.objective;
    let affordable = rounds_for(EVALUATIONS_PER_EXPLOITATION, objective.slot_count());
    let rounds_apart = match objective.models[0].noise {
        // Beside a dense report only an evaluated point can be the answer, so it rests on these steps.
        NoiseStatus::LeftToSites if objective.models[0].answerable_variance == 0.0 => affordable,
        NoiseStatus::LeftToSites => return None,
        // The fourth point of a batch adds least, but a lone site's only point is all that it learns.
        _ => affordable.pow(2),
    };
    let (turn, ends) =
        ((objective.round.number as usize - 1) % rounds_apart, objective.front_extent.len());
    // Past results may already show a single peak. The ends of a front can wait until its middle is known.
    let is_due = if ends == 0 { turn == 0 } else { turn + ends >= rounds_apart };
    if !is_due {
        return None;
    }
    candidates.peak(1.0).filter(|peak| open[*peak] && !objective.evaluated.contains(peak))
}
