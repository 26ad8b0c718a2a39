//! Random local moves in a mixed, constrained space, and hill climbing with them.

use cokg_math::linalg::{Matrix, argmax};
use cokg_math::space::{Point, Space};
use rand::{Rng, RngExt};
use rand_distr::StandardNormal;

/// The typical step from a point that no move has led to, as a share of each range.
pub(super) const FIRST_STEP: f64 = 0.06;
/// The shortest and the longest step. The model cannot tell points apart that lie any closer.
const STEPS: (f64, f64) = (1e-4, 0.4);
/// A climb makes this many moves, and tries this many neighbours for each.
const MOVES: usize = 20;
const TRIES: usize = 24;

/// Draws the neighbours of points in a space.
pub(crate) struct Neighbours<'a>(pub &'a Space);

impl Neighbours<'_> {
    /// A feasible point about `step` of each range away. Half of all moves change few parameters.
    fn neighbour(&self, point: &[f64], step: f64, rng: &mut impl Rng) -> Option<Point> {
        let active = self.0.active(point);
        let axes: Vec<usize> = (0..point.len()).filter(|axis| active[*axis]).collect();
        let share = if rng.random() { 1.0 } else { 0.25 };
        let certain = axes[rng.random_range(0..axes.len())];
        let mut moved = point.to_vec();
        for (axis, parameter) in self.0.parameters().iter().enumerate() {
            if !active[axis] {
                // The move may make this parameter active, and nothing says where it should be then.
                moved[axis] = parameter.quantile(rng.random());
                continue;
            }
            if axis != certain && !rng.random_bool(share) {
                continue;
            }
            if !parameter.is_unordered() {
                // Rounding would undo any move shorter than the gap between two values.
                let least = parameter.levels().map_or(0.0, |levels| 0.4 / levels);
                let length = step.max(least);
                let feature =
                    parameter.feature(point[axis]) + length * rng.sample::<f64, _>(StandardNormal);
                moved[axis] = parameter.at_feature(feature);
            } else if axis == certain || rng.random_bool(step.min(0.5)) {
                moved[axis] = parameter.quantile(rng.random());
            }
        }
        // Where only a few parts of a mixture may be nonzero, the repair would undo a short step from
        // zero. So parts also trade places.
        for group in self.0.sparse_groups() {
            if rng.random_bool(step.min(0.5)) {
                let [first, second] = [(); 2].map(|()| group[rng.random_range(0..group.len())]);
                let parameters = self.0.parameters();
                (moved[first], moved[second]) =
                    (parameters[first].snap(moved[second]), parameters[second].snap(moved[first]));
            }
        }
        self.0.repair(moved)
    }

    /// A neighbour at a distance of about `step`, give or take a factor of four, and that distance.
    pub fn step_from(&self, point: &[f64], step: f64, rng: &mut impl Rng) -> Option<(Point, f64)> {
        let length = step * 4f64.powf(rng.random_range(-1.0..1.0));
        let length = length.clamp(STEPS.0, STEPS.1);
        Some((self.neighbour(point, length, rng)?, length))
    }

    /// Up to `count` neighbours of `centres` at many scales. Earlier centres get more.
    pub fn around(&self, centres: &[Point], count: usize, rng: &mut impl Rng) -> Vec<Point> {
        let draw = |_| {
            let centre = &centres[(rng.random::<f64>().powi(2) * centres.len() as f64) as usize];
            self.step_from(centre, FIRST_STEP, rng).map(|(point, _)| point)
        };
        (0..count).filter_map(draw).collect()
    }

    /// Climbs from `point` to a peak of `height`, which takes the features of several points. Each step is
    /// about as long as the last one that gained.
    pub fn climb(
        &self,
        height: impl Fn(&Matrix) -> Vec<f64>,
        mut point: Point,
        rng: &mut impl Rng,
    ) -> Point {
        let (mut reached, mut step) = (height(&self.0.features(&[&point]))[0], FIRST_STEP);
        for _ in 0..MOVES {
            let draw = |_| self.step_from(&point, step, rng);
            let (mut tried, lengths): (Vec<Point>, Vec<f64>) = (0..TRIES).filter_map(draw).unzip();
            let heights = height(&self.0.features(&tried));
            let best = argmax(heights.iter().copied());
            if heights.get(best).is_some_and(|height| *height > reached) {
                (point, reached, step) = (tried.swap_remove(best), heights[best], lengths[best]);
            } else {
                step /= 3.0;
            }
        }
        point
    }
}
