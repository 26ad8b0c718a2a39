//! Random local moves in a mixed, constrained space, and hill climbing with them.

use cokg_math::linalg::{Matrix, argmax};
use cokg_math::space::{Point, Space};
use rand::{Rng, RngExt};
use rand_distr::StandardNormal;

/// The shortest and the longest step to a neighbour, as shares of each range.
const STEPS: (f64, f64) = (0.01, 0.3);
/// A climb goes finer than that, but no finer than the model can tell points apart.
const CLIMBING_STEPS: (f64, f64) = (1e-4, 0.4);
const GENERATIONS: usize = 20;
const TRIALS: usize = 24;

pub(super) struct Neighbours<'a> {
    space: &'a Space,
    /// Moves are longer along parameters that matter less.
    stretch: Vec<f64>,
}

impl<'a> Neighbours<'a> {
    pub fn new(space: &'a Space, length_scales: Option<&[f64]>) -> Self {
        let scales = length_scales.map_or(vec![1.0; space.dimensions()], <[f64]>::to_vec);
        let typical =
            (scales.iter().map(|scale| scale.ln()).sum::<f64>() / scales.len() as f64).exp();
        Self {
            space,
            stretch: scales.iter().map(|scale| (scale / typical).clamp(1.0 / 3.0, 3.0)).collect(),
        }
    }

    /// A feasible point about `step` of each range away. Half of all moves change few parameters.
    fn neighbour(&self, point: &[f64], step: f64, rng: &mut impl Rng) -> Option<Point> {
        let axes = point.len();
        let (share, certain) = (if rng.random() { 1.0 } else { 0.25 }, rng.random_range(0..axes));
        let mut moved = point.to_vec();
        for (axis, parameter) in self.space.parameters().iter().enumerate() {
            if axis != certain && !rng.random_bool(share) {
                continue;
            }
            if !parameter.is_choice() {
                // Rounding would undo any move shorter than the gap between two values.
                let least = parameter.levels().map_or(0.0, |levels| 0.4 / levels);
                let length = (step * self.stretch[axis]).max(least);
                let feature =
                    parameter.feature(point[axis]) + length * rng.sample::<f64, _>(StandardNormal);
                moved[axis] = parameter.at_feature(feature);
            } else if axis == certain || rng.random_bool(step.min(0.5)) {
                moved[axis] = parameter.quantile(rng.random());
            }
        }
        self.space.repair(moved)
    }

    /// Up to `count` neighbours of `centres` at many scales. Earlier centres get more.
    pub fn around(&self, centres: &[Point], count: usize, rng: &mut impl Rng) -> Vec<Point> {
        let draw = |_| {
            let centre = &centres[(rng.random::<f64>().powi(2) * centres.len() as f64) as usize];
            self.neighbour(centre, STEPS.0 * (STEPS.1 / STEPS.0).powf(rng.random()), rng)
        };
        (0..count).filter_map(draw).collect()
    }

    /// Climbs `height` from `point`, with a step that follows the last one to succeed.
    pub fn climb(
        &self,
        height: &impl Fn(&Matrix) -> Matrix,
        mut point: Point,
        rng: &mut impl Rng,
    ) -> Point {
        let (mut reached, mut step) = (height(&self.space.features(&[&point]))[0], 0.05);
        for _ in 0..GENERATIONS {
            let draw = |_| {
                let length = (step * 4f64.powf(rng.random_range(-1.0..1.0)))
                    .clamp(CLIMBING_STEPS.0, CLIMBING_STEPS.1);
                Some((self.neighbour(&point, length, rng)?, length))
            };
            let (mut trials, lengths): (Vec<Point>, Vec<f64>) =
                (0..TRIALS).filter_map(draw).unzip();
            let heights = height(&self.space.features(&trials));
            let best = argmax(heights.iter().copied());
            if heights.get(best).is_some_and(|height| *height > reached) {
                (point, reached, step) = (trials.swap_remove(best), heights[best], lengths[best]);
            } else {
                step /= 3.0;
            }
        }
        point
    }
}
