//! The scores that a front does not dominate, and a point's expected hypervolume improvement.
//!
//! That improvement is the integral, over those scores, of the chance that the point reaches them and
//! meets the limits. Outcomes are independent, so over a box that is a product of one integral for each
//! goal (Emmerich, Giannakoglou and Naujoks 2006). With one goal it is expected improvement.

use cokg_math::linalg::top;
use cokg_math::normal::{cdf, expected_improvement};
use cokg_math::posterior::Marginal;

use super::scale::Scale;

/// Boxes multiply steeply with the number of goals. Beyond this many, the smallest are left out.
const MAX_BOXES: usize = 1024;
/// The position of the level that lies above all others.
const UNBOUNDED: usize = 0;
/// Below this an improvement is lost to underflow, and only the chance of the limits counts.
const LEAST_GAIN: f64 = 1e-300;

/// The scores of one goal at which boxes begin and end.
struct Levels {
    /// The position of its outcome.
    outcome: usize,
    /// In the order in which they were added, each with the model's values that reach it.
    all: Vec<(f64, [f64; 2])>,
    /// The positions of the finite ones, the highest first.
    descending: Vec<usize>,
    /// The best score that can meet the limits.
    ceiling: f64,
}

impl Levels {
    fn add(&mut self, scale: &Scale, level: f64) -> usize {
        let place = self.descending.partition_point(|at| self.all[*at].0 > level);
        self.descending.insert(place, self.all.len());
        self.all.push((level, scale.reaching(level)));
        self.all.len() - 1
    }

    /// For each level, the integral from there upwards of the chance of reaching a score.
    ///
    /// A warp is taken as straight between two levels, and above the highest. Undone in full, its
    /// exponential tail would outweigh all else.
    fn tails(&self, scale: &Scale, Marginal { mean, variance }: Marginal) -> Vec<f64> {
        let sd = variance.sqrt().max(1e-150);
        let excess = |value: f64| match value.is_finite() {
            true => expected_improvement(mean - value, variance),
            false => 0.0,
        };
        // The mean, over the values between two, of the chance of exceeding them.
        let exceeding = |(from, at_from): (f64, f64), (to, at_to): (f64, f64)| match to - from {
            _ if from == f64::INFINITY => 0.0,
            gap if gap.abs() > 1e-4 * sd => (at_from - at_to) / gap,
            _ => cdf((mean - from) / sd),
        };
        let edges = |at: usize| self.all[at].1.map(|value| (value, excess(value)));
        let (mut tails, mut above) = (vec![0.0; self.all.len()], self.descending[0]);
        let mut upper = edges(above);
        if self.ceiling.is_infinite() {
            tails[above] = upper[0].1 * scale.slope(self.all[above].0);
        }
        for at in self.descending[1..].iter().copied() {
            let lower = edges(at);
            let chance = exceeding(lower[0], upper[0]) - exceeding(lower[1], upper[1]);
            tails[at] = tails[above] + (self.all[above].0 - self.all[at].0) * chance.max(0.0);
            (above, upper) = (at, lower);
        }
        tails
    }
}

/// The scores above a reference that a front does not dominate.
pub struct Undominated<'a> {
    scales: &'a [Scale],
    goals: Vec<Levels>,
    /// Each has the positions of its lower and its upper level in each goal.
    boxes: Vec<Vec<[usize; 2]>>,
}

impl<'a> Undominated<'a> {
    /// All scores above `reference`, which has one for each of the `scales` that has an aim.
    pub fn new(scales: &'a [Scale], reference: &[f64]) -> Self {
        let aimed = scales.iter().enumerate().filter(|(_, scale)| scale.has_aim());
        let (mut goals, mut whole) = (Vec::new(), Vec::new());
        for ((outcome, scale), reference) in aimed.zip(reference) {
            let [floor, ceiling] = scale.score_bounds();
            let all = vec![(f64::INFINITY, [f64::INFINITY; 2])];
            let mut levels = Levels { outcome, all, descending: Vec::new(), ceiling };
            let lowest = if *reference < ceiling { *reference } else { floor };
            let lowest = if lowest.is_finite() { lowest } else { ceiling - ceiling.abs() - 1.0 };
            whole.push([levels.add(scale, lowest), UNBOUNDED]);
            for bound in [floor, ceiling] {
                if bound > lowest && bound.is_finite() {
                    levels.add(scale, bound);
                }
            }
            goals.push(levels);
        }
        Self { scales, goals, boxes: vec![whole] }
    }

    /// Takes out what a point with these scores dominates. Each box that the point cuts into is
    /// replaced by up to one box for each goal.
    pub fn add(&mut self, scores: &[f64]) {
        let is_cut = |sides: &Vec<[usize; 2]>| {
            let mut each = sides.iter().zip(&self.goals).zip(scores);
            each.all(|(([lower, _], levels), score)| levels.all[*lower].0 < *score)
        };
        let (cut, whole): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.boxes).into_iter().partition(is_cut);
        self.boxes = whole;
        if cut.is_empty() {
            return;
        }
        let add = |(levels, score): (&mut Levels, &f64)| {
            levels.add(&self.scales[levels.outcome], score.min(levels.ceiling))
        };
        let corner: Vec<usize> = self.goals.iter_mut().zip(scores).map(add).collect();
        for mut rest in cut {
            for (goal, levels) in self.goals.iter().enumerate() {
                let [_, upper] = rest[goal];
                if levels.all[corner[goal]].0 < levels.all[upper].0 {
                    let mut beyond = rest.clone();
                    beyond[goal][0] = corner[goal];
                    self.boxes.push(beyond);
                    rest[goal][1] = corner[goal];
                }
            }
        }
        self.keep_the_largest();
    }

    fn keep_the_largest(&mut self) {
        if self.boxes.len() <= MAX_BOXES {
            return;
        }
        let log_side = |([lower, upper], levels): (&[usize; 2], &Levels)| {
            let score = |at: usize| levels.all[at].0;
            let (highest, lowest) =
                (levels.descending[0], levels.descending[levels.descending.len() - 1]);
            // A side with no end counts as reaching as far again as the levels do.
            let end = score(*upper).min(2.0 * score(highest) - score(lowest));
            (end - score(*lower)).ln()
        };
        let sizes: Vec<f64> = (self.boxes.iter())
            .map(|sides| sides.iter().zip(&self.goals).map(log_side).sum())
            .collect();
        let kept = top(&sizes, MAX_BOXES).into_iter();
        self.boxes = kept.map(|at| std::mem::take(&mut self.boxes[at])).collect();
    }

    /// The logarithm of what a point is expected to add. `marginals` has one for each scale.
    pub fn log_gain(&self, marginals: &[Marginal]) -> f64 {
        let tails_of =
            |levels: &Levels| levels.tails(&self.scales[levels.outcome], marginals[levels.outcome]);
        let tails: Vec<Vec<f64>> = self.goals.iter().map(tails_of).collect();
        let in_box = |sides: &Vec<[usize; 2]>| -> f64 {
            sides
                .iter()
                .zip(&tails)
                .map(|([lower, upper], tails)| tails[*lower] - tails[*upper])
                .product()
        };
        let gain: f64 = self.boxes.iter().map(in_box).sum();
        // The limits of an outcome that has an aim are in its integrals already.
        let counts = |(_, scale): &(usize, &Scale)| !scale.has_aim() || gain <= LEAST_GAIN;
        let limits = self.scales.iter().enumerate().filter(counts);
        gain.max(LEAST_GAIN).ln()
            + limits.map(|(at, scale)| scale.log_chance(marginals[at])).sum::<f64>()
    }
}
