//! From a strategy's acquisition to the points of the ready sites.

use std::collections::HashSet;

use cokg_math::linalg::argmax;
use cokg_math::method::CandidateRule;
use cokg_math::space::Point;
use rand::Rng;

use super::Recommendation;
use super::checks;
use super::knowledge::Knowledge;
use super::options::Options;
use super::strategy::best_batch;
use super::surface::nearest;

/// A point for each slot of the round, as far as points are left.
pub(super) fn choose(
    knowledge: &Knowledge,
    options: &Options,
    answer: &Recommendation,
    rng: &mut impl Rng,
) -> Vec<Option<Point>> {
    let ready = &knowledge.round.ready;
    let mut points = vec![None; ready.len()];
    // Otherwise one site would always get the best point, and its offset would pass for that.
    let turn = knowledge.round.number as usize;
    let slots = (0..ready.len()).map(|slot| (slot + turn) % ready.len());
    let (mut guided, unguided): (Vec<usize>, Vec<usize>) =
        slots.partition(|slot| knowledge.agrees(ready[*slot]) && !knowledge.is_flat);

    let (mut under_way, mut open) = (knowledge.round.pending.clone(), options.open.clone());
    let mut checks = checks::cross_checks(knowledge, options, answer, &guided);
    if checks.is_empty() {
        let repeat = checks::repeat(knowledge, options, &guided);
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
        points[slot] = match checks::comparison(knowledge, slot, &mut compared, rng) {
            Some(at) => Some(options.points[at].clone()),
            None => space_filling(knowledge, options, &mut open, slot, rng),
        };
    }
    points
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
