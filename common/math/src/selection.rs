//! Choosing an answer, and the front that it is the balanced choice from.

use crate::geometry::best_apart;
use crate::linalg::{Matrix, argmax};
use crate::outcome::{MAX_FRONT, SURE};
use crate::pareto::{balanced, extent, front_within, proper_front, spread_over};

/// Without noise, the predictions along a front would be the sites' results. So they are stated no
/// more finely than this share of their range.
pub const FRONT_RESOLUTION: f64 = 1e-3;

/// A point that could be the answer.
pub struct Entry {
    /// One for each goal or target, with greater as better.
    pub scores: Vec<f64>,
    /// How far each score may be out: half the width of its 95% interval.
    pub margins: Vec<f64>,
    /// The logarithm of the chance that the point meets the limits.
    pub log_chance: f64,
}

/// The positions of the points of a front, without those that would be stated with the same scores as a
/// better one. The model cannot tell which of two such points dominates.
fn distinguishable(scores: &[Vec<f64>]) -> Vec<usize> {
    let ranges = Vec::from_iter(extent(scores).iter().map(|[worst, best]| best - worst + 1e-150));
    let share = |point: usize, goal: usize| (scores[point][goal] - scores[0][goal]) / ranges[goal];
    let shares = Matrix::from_fn(scores.len(), ranges.len(), share);
    best_apart(shares.column_sum().as_slice(), &shares, FRONT_RESOLUTION, scores.len())
}

/// The position of the answer, and those of the front, from the best in the first goal to the worst.
/// If no entry surely meets the limits, the answer is the likeliest to, and there is no front.
pub fn select(entries: &[Entry]) -> (usize, Vec<usize>) {
    let sure: Vec<usize> =
        (0..entries.len()).filter(|at| entries[*at].log_chance.exp() >= SURE).collect();
    if sure.is_empty() || entries[0].scores.is_empty() {
        return (argmax(entries.iter().map(|entry| entry.log_chance)), Vec::new());
    }
    let scores = |kept: &[usize]| Vec::from_iter(kept.iter().map(|at| entries[*at].scores.clone()));
    let among =
        |kept: &[usize], chosen: Vec<usize>| Vec::from_iter(chosen.into_iter().map(|at| kept[at]));
    let margins = Vec::from_iter(sure.iter().map(|at| entries[*at].margins.clone()));
    let members = among(&sure, front_within(&scores(&sure), &margins));
    let members = among(&members, proper_front(&scores(&members), FRONT_RESOLUTION));
    let members = among(&members, distinguishable(&scores(&members)));
    let choice = balanced(&scores(&members));
    let mut kept = among(&members, spread_over(&scores(&members), choice, MAX_FRONT));
    kept.sort_by(|a, b| entries[*b].scores[0].total_cmp(&entries[*a].scores[0]));
    (members[choice], kept)
}

/// A chance as an answer states it: rounded down, so that it never claims too much.
pub fn stated_chance(chance: f64) -> f64 {
    (1e3 * chance).floor() / 1e3
}
