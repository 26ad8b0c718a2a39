//! Giving each slot of a round its point.

use std::collections::{BTreeMap, BTreeSet};

use cokg_math::linalg::argmax;
use cokg_math::space::Point;
use rand::{Rng, RngExt};
use tracing::debug_span;

use super::candidates::Candidates;
use super::checks::{comparison, model_checks};
use super::greedy::{Repeats, Slot, choose_batch};
use super::regions::Region;
use super::rounding::round_for_people;
use super::screening::screen;
use crate::acquisition::{Effort, Valuation, instrument};
use crate::geometry::nearest;
use crate::objective::Objective;

/// A point for each slot of the round, as far as points are left. `answer` is the round's.
pub(crate) fn assign(
    objective: &Objective,
    candidates: &Candidates,
    answer: &Point,
    rng: &mut impl Rng,
) -> Vec<Option<Point>> {
    let (round, count) = (objective.round, objective.round.slots.len());
    let is_flat = objective.models.iter().all(|model| model.is_flat);
    let measured_by = |slot: &usize| {
        instrument(objective, Some(round.slots[*slot])).noises.iter().flatten().count()
    };
    // The slots take turns at going first. Otherwise one site would always get the best point, and an
    // offset at that site would pass for the point's merit.
    let in_turn = (0..count).map(|slot| (slot + round.number as usize) % count);
    let (mut guided, unguided): (Vec<usize>, Vec<usize>) =
        in_turn.partition(|slot| measured_by(slot) > 0 && !is_flat);
    // The most promising points go to the sites that can tell all about them.
    guided.sort_by_cached_key(|slot| std::cmp::Reverse(measured_by(slot)));

    let (mut open, mut chosen) = (candidates.open(), vec![None; count]);
    for (slot, at) in model_checks(objective, candidates, &open, answer, &guided) {
        guided.retain(|other| *other != slot);
        chosen[slot] = Some(at);
        // The batch keeps away from the check's point, unless there are too few others.
        for (open, model) in open.iter_mut().zip(&objective.models) {
            let is_scarce = open.iter().filter(|open| **open).count() < count;
            open[at] &= is_scarce && !model.needs_new_points(&round.method);
        }
    }
    let pending = Vec::from_iter(round.history.pending().map(|evaluation| &evaluation.point));
    let pending = nearest(&round.method.space.features(&pending), &candidates.features);
    let pending = pending.into_iter().map(|(at, _)| at).chain(chosen.iter().flatten().copied());
    let sites: Vec<usize> = guided.iter().map(|slot| round.slots[*slot]).collect();
    let batch = best_batch(objective, candidates, &open, &sites, pending.collect(), rng);
    guided.into_iter().zip(batch).for_each(|(slot, at)| chosen[slot] = at);
    for slot in &unguided {
        chosen[*slot] = comparison(objective, *slot, &chosen, rng);
    }

    chosen.iter().flatten().for_each(|at| open[0][*at] = false);
    let point = |at: usize| candidates.points[at].clone();
    let mut points: Vec<Option<Point>> = chosen.into_iter().map(|at| at.map(point)).collect();
    for slot in unguided {
        let fill = || space_filling(objective, candidates, &mut open[0], slot, rng);
        points[slot] = points[slot].take().or_else(fill);
    }
    round_for_people(objective, &mut points);
    points
}

/// The candidates that maximise the acquisition, one for each slot at these `sites`, beside those that
/// are `pending`. `open` is as [`Candidates::open`] gives it.
fn best_batch(
    objective: &Objective,
    candidates: &Candidates,
    open: &[Vec<bool>],
    sites: &[usize],
    pending: Vec<usize>,
    rng: &mut impl Rng,
) -> Vec<Option<usize>> {
    let (round, method) = (objective.round, &objective.round.method);
    // A site may have any candidate that is open for an outcome which that site measures.
    let open_to = |site: &usize| {
        let noises = instrument(objective, Some(*site)).noises;
        let is_open =
            |at: usize| open.iter().zip(&noises).any(|(open, noise)| open[at] && noise.is_some());
        (*site, (0..candidates.points.len()).map(is_open).collect())
    };
    let open: BTreeMap<usize, Vec<bool>> =
        BTreeSet::from_iter(sites).into_iter().map(open_to).collect();
    let screened = screen(objective, candidates, &open, sites.len(), pending.len());
    if screened.is_empty() {
        return Vec::new();
    }
    // Fixed candidates stand for a continuous space, where a neighbour tells as much as a repeat.
    let has_neighbours = method.space.size().is_none() && screened.len() >= sites.len();
    let needs_new_points = objective.models.iter().all(|model| model.needs_new_points(method));
    let repeats = match needs_new_points || has_neighbours && round.has_batches() {
        true => Repeats::Never,
        false => Repeats::AtOneSite(method.replicates),
    };
    // Every region's batch has the best mean to beat, wherever that is.
    let peak = [argmax(candidates.marginals.iter().map(|at| objective.height(at, 0.0)))];
    let mut chosen = Vec::new();
    let whole = Region { candidates: screened, pending, slots: sites.len() };
    for region in whole.divided(objective, &candidates.features) {
        let own = chosen.len()..chosen.len() + region.slots;
        let weighed = region.candidates.iter().chain(&region.pending).chain(&peak);
        let weighed = Vec::from_iter(BTreeSet::from_iter(weighed.copied()));
        let evaluations = region.slots + region.pending.len();
        let effort = Effort { tolerances: round.tolerances, seed: rng.random(), evaluations };
        let features = candidates.features.select_rows(&weighed);
        let valuation = debug_span!("barycenter")
            .in_scope(|| Valuation::new(objective, &sites[own.clone()], &features, effort));

        let _stage = debug_span!("batch").entered();
        let slot = |(position, slot): (usize, usize)| {
            let open = &open[&sites[slot]];
            let is_open = |at: &usize| open[*at] && region.candidates.binary_search(at).is_ok();
            let values = valuation.fixed_values[position].iter().zip(&weighed);
            let values =
                values.map(|(value, at)| if is_open(at) { *value } else { f64::NEG_INFINITY });
            let instrument = valuation.instruments[position].clone();
            Slot { site: sites[slot], instrument, fixed_values: values.collect() }
        };
        let (mut batch, typical) = (valuation.batch(), instrument(objective, None));
        for at in region.pending.iter().flat_map(|at| weighed.binary_search(at)) {
            batch.push(at, &typical);
        }
        let slots = Vec::from_iter(own.enumerate().map(slot));
        let found = choose_batch(&mut *batch, &slots, repeats, effort);
        chosen.extend(found.into_iter().map(|position| Some(weighed[position?])));
    }
    chosen
}

/// The point of a slot that no acquisition can guide, and that has nothing to be compared with.
/// It is the next of a low-discrepancy sequence, or else the open candidate nearest to that.
fn space_filling(
    objective: &Objective,
    candidates: &Candidates,
    open: &mut [bool],
    slot: usize,
    rng: &mut impl Rng,
) -> Option<Point> {
    let (round, method) = (objective.round, &objective.round.method);
    let index = round.number as usize * round.sites.len().max(round.slots.len()) + slot;
    let target = method.space.sobol_point(index, !round.seed() as u32);
    let target = target.unwrap_or_else(|| method.space.random_point(rng));
    let (features, was_assigned) =
        (method.space.features(&[&target]), round.history.was_assigned());
    let is_free = !objective.failures.are_near(&features, 0) && !was_assigned(&target);
    if method.is_continuous() && is_free {
        return Some(target);
    }
    // No two points of the unit cube are this far apart, so an untried candidate always comes first.
    let closeness = |(at, (_, square)): (usize, (usize, f64))| match open[at] {
        true => -square - 1e3 * f64::from(was_assigned(&candidates.points[at])),
        false => f64::NEG_INFINITY,
    };
    let at =
        argmax(nearest(&candidates.features, &features).into_iter().enumerate().map(closeness));
    std::mem::replace(&mut open[at], false).then(|| candidates.points[at].clone())
}

/// The acquisition value of each batch, with every candidate weighed.
pub(crate) fn batch_values(objective: &Objective, batches: &[Vec<Point>]) -> Vec<f64> {
    let (round, mut candidates) = (objective.round, Candidates::new(objective));
    candidates.add(batches.concat());
    let effort = Effort { tolerances: round.tolerances, seed: 0, evaluations: round.slots.len() };
    let valuation = Valuation::new(objective, &round.slots, &candidates.features, effort);
    let value = |points: &Vec<Point>| {
        let mut batch = valuation.batch();
        let add = |(slot, (at, _)): (usize, (usize, f64))| {
            let gain = batch.gains(&[at], &valuation.instruments[slot], false)[0];
            batch.push(at, &valuation.instruments[slot]);
            gain + valuation.fixed_values[slot][at]
        };
        let positions = nearest(&round.method.space.features(points), &candidates.features);
        positions.into_iter().enumerate().map(add).sum()
    };
    batches.iter().map(value).collect()
}
