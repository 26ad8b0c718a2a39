//! Searching the fused model for points that may beat the best so far. No record is needed.

use cokg_math::candidates::spread;
use cokg_math::linalg::{argmax, top};
use cokg_math::space::Point;
use rand::{Rng, RngExt};

use super::knowledge::Knowledge;
use super::neighbours::Neighbours;
use super::options::predicted;
use super::shortlist::improvements;
use crate::central::Fused;

/// The neighbours in each pass, unless there are many sites.
const PASS_SIZE: usize = 192;
/// How many points get neighbours in the first pass, and in the second.
const LEADERS: usize = 4;
const PARENTS: usize = 24;

/// Two passes of points, each point with its mean and variance.
///
/// The first pass has the peak of the mean, neighbours of the best evaluated points at many scales,
/// and a spread over the space. The second has neighbours of the points whose expected
/// improvement is greatest.
pub(super) fn search(
    knowledge: &Knowledge,
    fused: &Fused,
    rng: &mut impl Rng,
) -> Vec<Vec<(Point, (f64, f64))>> {
    let (round, space) = (knowledge.round, &knowledge.round.method.space);
    let neighbours = Neighbours::new(space, Some(&fused.hyperparameters().length_scales));
    let (candidates, size) = (round.candidates().points(), PASS_SIZE.max(2 * round.ready.len()));
    let all: Vec<usize> = (0..candidates.len()).collect();
    let known = if knowledge.evaluated.is_empty() { &all } else { &knowledge.evaluated };
    let means: Vec<f64> = known.iter().map(|at| knowledge.moments[*at].0).collect();
    let best = means[argmax(means.iter().copied())];
    let mut leaders: Vec<Point> = top(&means, LEADERS)
        .into_iter()
        .map(|position| candidates[known[position]].clone())
        .collect();
    leaders.insert(0, neighbours.climb(&fused.mean_function(), leaders[0].clone(), rng));

    let mut first = [&leaders[..1], &round.pending].concat();
    first.extend(neighbours.around(&leaders, size, rng));
    first.extend(spread(space, size / 2, rng.random()));
    let first = predicted(knowledge, first);

    let surveyed = candidates.iter().zip(&knowledge.moments);
    let (points, moments): (Vec<&Point>, Vec<(f64, f64)>) = surveyed
        .chain(first.iter().map(|(point, moments)| (point, moments)))
        .map(|(point, moments)| (point, *moments))
        .unzip();
    let parents: Vec<Point> = top(&improvements(&moments, best), PARENTS)
        .into_iter()
        .map(|at| points[at].clone())
        .collect();
    let second = predicted(knowledge, neighbours.around(&parents, size, rng));
    vec![first, second]
}
