//! From a strategy's acquisition to the points of the ready sites.

use std::collections::HashSet;

use cokg_math::linalg::argmax;
use cokg_math::method::CandidateRule;
use cokg_math::space::Point;
use rand::Rng;

use super::checks;
use super::knowledge::Knowledge;
use super::options::Options;
use super::strategy::best_batch;
use super::surface::nearest;
use super::{Recommendation, Round};

/// A point for each slot of the round, as far as points are left.
pub(super) fn choose(
    knowledge: &Knowledge,
    options: &Options,
    answer: &Recommendation,
    rng: &mut impl Rng,
) -> Vec<Option<Point>> {
    let ready = &knowledge.round.ready;
    let mut points = vec![None; ready.len()];
    let (mut guided, unguided): (Vec<usize>, Vec<usize>) = in_turn(knowledge.round)
        .partition(|slot| knowledge.agrees(ready[*slot]) && !knowledge.is_flat);

    let (mut under_way, mut open) = (knowledge.round.pending.clone(), options.open.clone());
    let mut checks = checks::cross_checks(knowledge, options, answer.predicted, &guided);
    if checks.is_empty() {
        let repeat = checks::repeat(knowledge, options, &guided, None);
        checks.extend(repeat.or_else(|| checks::trial(knowledge, options, &guided)));
    }
    for (slot, at) in checks {
        guided.retain(|other| *other != slot);
        under_way.push(options.points[at].clone());
        points[slot] = Some(options.points[at].clone());
        open[at] &= !knowledge.needs_new_points();
    }
    let sites: Vec<usize> = guided.iter().map(|slot| ready[*slot]).collect();
    for (slot, at) in guided.into_iter().zip(best_batch(
        knowledge,
        options,
        &open.clone(),
        &sites,
        &under_way,
        rng,
    )) {
        open[at] = false;
        points[slot] = Some(options.points[at].clone());
    }
    let mut compared = HashSet::new();
    for slot in unguided {
        points[slot] = unguided_point(knowledge, options, &mut open, &mut compared, slot, rng);
    }
    points
}

/// The round's slots, starting one later in each round. Otherwise one site would always get the
/// best point, and its offset would pass for that.
pub(super) fn in_turn(round: &Round) -> impl Iterator<Item = usize> {
    (0..round.ready.len()).map(|slot| (slot + round.number as usize) % round.ready.len())
}

/// The point of a slot that no acquisition can guide: its site is left out, or nothing varies yet.
pub(super) fn unguided_point(
    knowledge: &Knowledge,
    options: &Options,
    open: &mut [bool],
    compared: &mut HashSet<(usize, usize)>,
    slot: usize,
    rng: &mut impl Rng,
) -> Option<Point> {
    match checks::comparison(knowledge, slot, compared, rng) {
        Some(at) => Some(options.points[at].clone()),
        None => space_filling(knowledge, options, open, slot, rng),
    }
}

/// The next point of a low-discrepancy sequence, or the open option nearest to it.
fn space_filling(
    knowledge: &Knowledge,
    options: &Options,
    open: &mut [bool],
    slot: usize,
    rng: &mut impl Rng,
) -> Option<Point> {
    let (round, method) = (knowledge.round, &knowledge.round.method);
    let index = round.number as usize * round.reports.len().max(round.ready.len()) + slot;
    // Sites that work alone would otherwise all take the same points.
    let scramble = round.reports[0]
        .site
        .bytes()
        .fold(!method.seed as u32, |sum, byte| sum.rotate_left(5) ^ u32::from(byte));
    let target =
        method.space.sobol_point(index, scramble).unwrap_or_else(|| method.space.random_point(rng));
    let features = method.space.features(&[&target]);
    let is_free =
        matches!(method.candidates, CandidateRule::Adaptive(_)) && method.space.size().is_none();
    if is_free
        && !round.outcomes.near_failure(&method.space, &features)[0]
        && !round.outcomes.has(&target)
        && !round.pending.contains(&target)
    {
        return Some(target);
    }
    let distances = nearest(&options.features, &features);
    let score = |at: usize| match open[at] {
        true => -distances[at].1 - 1e3 * f64::from(round.outcomes.has(&options.points[at])),
        false => f64::NEG_INFINITY,
    };
    let at = argmax((0..open.len()).map(score));
    std::mem::replace(&mut open[at], false).then(|| options.points[at].clone())
}
