//! Regret, from the true scores of an answer: one for each goal, with greater as better.

use cokg_common::pareto::{covers, extent, front, hypervolume};
use cokg_common::random::sobol;

/// Hypervolume is measured from this share of the best front's range below its worst scores.
const MARGIN: f64 = 0.1;
/// With more goals than this, hypervolume is estimated from `SAMPLES` points.
const EXACT_GOALS: usize = 4;
const SAMPLES: usize = 4096;

/// The best that is known, which answers are measured against.
#[derive(Debug)]
pub(super) enum Yardstick {
    /// There is no goal, or no answer has met the limits: regret is 1 for one that does not.
    Limits,
    /// The best score, and what an answer without one is charged.
    Goal { best: f64, worst_regret: f64 },
    /// Regret is the share of the best front's hypervolume that a front lacks.
    Front { extent: Vec<[f64; 2]>, whole: f64 },
}

/// With each goal scaled so that the reference lies at 0 and the best score at 1.
fn volume(points: &[Vec<f64>], extent: &[[f64; 2]]) -> f64 {
    let share = |(score, [worst, best]): (&f64, &[f64; 2])| {
        let range = if best > worst { best - worst } else { best.abs().max(1.0) };
        1.0 - (best - score) / ((1.0 + MARGIN) * range)
    };
    let scaled: Vec<Vec<f64>> =
        points.iter().map(|at| at.iter().zip(extent).map(share).collect()).collect();
    if extent.len() <= EXACT_GOALS {
        return hypervolume(&scaled, &vec![0.0; extent.len()]);
    }
    let sample = |index: usize| Vec::from_iter((0..extent.len()).map(|goal| sobol(index, goal, 0)));
    let dominated =
        (0..SAMPLES).map(sample).filter(|at| scaled.iter().any(|point| covers(point, at)));
    dominated.count() as f64 / SAMPLES as f64
}

impl Yardstick {
    /// From the scores of every answer, and those that are `ideal` if they are known.
    pub fn new(found: &[&Vec<f64>], ideal: &[Vec<f64>]) -> Self {
        let known: Vec<&Vec<f64>> =
            if ideal.is_empty() { found.to_vec() } else { ideal.iter().collect() };
        let best: Vec<Vec<f64>> = front(&known).into_iter().map(|at| known[at].clone()).collect();
        match best.first().map(Vec::as_slice) {
            None | Some([]) => Self::Limits,
            Some(&[best]) => {
                let worst_regret = found.iter().map(|scores| best - scores[0]).fold(0.0, f64::max);
                Self::Goal { best, worst_regret }
            }
            Some(_) => {
                let extent = extent(&best);
                Self::Front { whole: volume(&best, &extent), extent }
            }
        }
    }

    /// The regret of an answer whose points that truly meet the limits have these scores.
    pub fn regret(&self, points: &[Vec<f64>]) -> f64 {
        match self {
            Self::Limits => f64::from(points.is_empty()),
            Self::Goal { best, worst_regret } => {
                points.first().map_or(*worst_regret, |scores| (best - scores[0]).max(0.0))
            }
            Self::Front { extent, whole } => (1.0 - volume(points, extent) / whole).max(0.0),
        }
    }
}

/// The regret of an answer whose feasible points have these scores, on a scale that different tasks
/// share. With one goal it is the shortfall from the best of all feasible `designs`, as a share of a
/// random one's.
pub(super) fn relative_regret(designs: &[Vec<f64>], points: &[Vec<f64>]) -> f64 {
    let yardstick = Yardstick::new(&Vec::from_iter(designs), &[]);
    let Yardstick::Goal { best, .. } = yardstick else { return yardstick.regret(points) };
    let typical = designs.iter().map(|scores| best - scores[0]).sum::<f64>() / designs.len() as f64;
    yardstick.regret(points) / typical.max(f64::MIN_POSITIVE)
}
