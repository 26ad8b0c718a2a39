//! The central model, sampled for drawing. This is all of it that reaches the disk or the page.

use cokg_common::normal::SPAN_95;
use cokg_common::space::Point;
use cokg_common::study::{Brief, Goal};
use cokg_common::text::round_to;
use serde::{Deserialize, Serialize};

use crate::planning::{Recommendation, Surface};

pub(super) const MAP_SIDE: usize = 32;
const SLICE_LENGTH: usize = 41;
/// A picture needs no more of a value's distance from the answer's. Without noise, further digits
/// would be those of a site's result.
const DIGITS: usize = 3;

/// The model at one point, in the user's units and sign.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sample {
    /// The values of the parameters that vary in this picture.
    pub at: Vec<f64>,
    pub mean: f64,
    pub sd: f64,
    /// How far the 95% interval reaches below and above, which a warp makes unequal.
    #[serde(default)]
    margins: Option<[f64; 2]>,
}

impl Sample {
    /// The ends of the 95% interval.
    pub fn interval(&self) -> [f64; 2] {
        let [below, above] = self.margins.unwrap_or([SPAN_95 * self.sd; 2]);
        [self.mean - below, self.mean + above]
    }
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
    pub fn of(surface: &Surface, brief: &Brief, best: &Recommendation) -> Self {
        let (space, answer) = (&brief.space, &best.point);
        let sample = |points: Vec<Point>, axes: &[usize]| -> Vec<Sample> {
            let moments = surface.predict(&space.features(&points));
            let sample = |(point, (mean, variance)): (&Point, (f64, f64))| {
                let (median, [worse, better]) = surface.lopsided(mean, variance);
                let margins = match brief.goal {
                    Goal::Maximize => [worse, better],
                    Goal::Minimize => [better, worse],
                };
                let mean = best.predicted + round_to(median - best.predicted, DIGITS);
                Sample {
                    at: axes.iter().map(|axis| point[*axis]).collect(),
                    mean: brief.goal.sign() * mean,
                    sd: round_to(worse.max(better) / SPAN_95, DIGITS),
                    margins: Some(margins.map(|margin| round_to(margin, DIGITS))),
                }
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
