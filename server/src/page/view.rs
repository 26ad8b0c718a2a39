//! The central model, sampled for drawing. This is all of it that reaches the disk or the page.

use cokg_common::normal::SPAN_95;
use cokg_common::space::Point;
use cokg_common::study::Brief;
use serde::{Deserialize, Serialize};

use crate::planning::Surface;

pub(super) const MAP_SIDE: usize = 32;
const SLICE_LENGTH: usize = 41;

/// The model at one point, in the user's units and sign.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sample {
    /// The values of the parameters that vary in this picture.
    pub at: Vec<f64>,
    pub mean: f64,
    pub sd: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum View {
    /// The feasible points of a grid over two parameters.
    Map(Vec<Sample>),
    /// For each parameter, a line through the answer.
    Slices(Vec<Vec<Sample>>),
}

impl View {
    pub fn of(surface: &Surface, brief: &Brief, answer: &Point) -> Self {
        let space = &brief.space;
        let sample = |points: Vec<Point>, axes: &[usize]| -> Vec<Sample> {
            let moments = surface.predict(&space.features(&points));
            let sample = |(point, (mean, variance)): (&Point, (f64, f64))| {
                let (median, margin) = surface.in_units(mean, variance);
                let at = axes.iter().map(|axis| point[*axis]).collect();
                Sample { at, mean: brief.goal.sign() * median, sd: margin / SPAN_95 }
            };
            points.iter().zip(moments).map(sample).collect()
        };
        let is_line = space.constraints().iter().any(|c| c.at_least == c.at_most);
        if space.dimensions() == 2
            && !is_line
            && cokg_common::candidates::grid_size(space, MAP_SIDE) <= 4096.0
        {
            return Self::Map(sample(cokg_common::candidates::grid(space, MAP_SIDE), &[0, 1]));
        }
        let slice = |axis: usize| {
            let with = |value: f64| [&answer[..axis], &[value], &answer[axis + 1..]].concat();
            let values = space.parameters()[axis].spread(SLICE_LENGTH).into_iter();
            let mut points: Vec<Point> =
                values.filter_map(|value| space.repair(with(value))).collect();
            points.sort_by(|a, b| a[axis].total_cmp(&b[axis]));
            points.dedup_by_key(|point| point[axis]);
            sample(points, &[axis])
        };
        Self::Slices((0..space.dimensions()).map(slice).collect())
    }
}
