//! Random local moves in a mixed, constrained space, and hill climbing with them.

use cokg_common::linalg::argmax;
use cokg_common::space::{Point, Space};
use rand::{Rng, RngExt};
use rand_distr::StandardNormal;

use crate::central::{Fused, Paths};

pub(super) struct Climber<'a> {
    space: &'a Space,
    /// Moves are longer along parameters that matter less.
    stretch: Vec<f64>,
}

impl<'a> Climber<'a> {
    pub fn new(space: &'a Space, model: Option<&Fused>) -> Self {
        let scales =
            model.map_or(vec![1.0; space.dimensions()], |model| model.length_scales().to_vec());
        let typical =
            (scales.iter().map(|scale| scale.ln()).sum::<f64>() / scales.len() as f64).exp();
        Self {
            space,
            stretch: scales.iter().map(|scale| (scale / typical).clamp(0.3, 3.0)).collect(),
        }
    }

    /// A feasible point about `step` of each range away. Half of all moves change few parameters.
    pub fn neighbour(&self, point: &[f64], step: f64, rng: &mut impl Rng) -> Option<Point> {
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

    /// Climbs each path from its start. Every path may take any path's trial.
    pub fn climb(
        &self,
        paths: &Paths,
        mut points: Vec<Point>,
        generations: usize,
        trials_each: usize,
        rng: &mut impl Rng,
    ) -> Vec<Point> {
        let mut heights = paths.at(&self.space.features(&points)).diagonal();
        let mut steps = vec![0.05; points.len()];
        for _ in 0..generations {
            let (mut trials, mut lengths) = (Vec::new(), Vec::new());
            for (point, step) in points.iter().zip(&steps) {
                for _ in 0..trials_each {
                    let length = f64::min(step * 4f64.powf(rng.random_range(-1.0..1.0)), 0.4);
                    trials.extend(self.neighbour(point, length, rng));
                    lengths.resize(trials.len(), length);
                }
            }
            for (path, found) in paths.at(&self.space.features(&trials)).column_iter().enumerate() {
                let best = argmax(found.iter().copied());
                if found.get(best).is_some_and(|height| *height > heights[path]) {
                    (points[path], heights[path], steps[path]) =
                        (trials[best].clone(), found[best], lengths[best]);
                } else {
                    steps[path] /= 3.0;
                }
            }
        }
        points
    }
}
