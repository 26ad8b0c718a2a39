//! The model over two parameters.

use std::collections::HashMap;

use cokg_common::space::Parameter;
use cokg_common::text::rounded;

use crate::axis::ParameterAxis;
use crate::charts::{Cell, Chart, Legend, corner};
use crate::contour::{Corner, segments};
use crate::view::{MAP_SIDE, Sample};

/// Contours part the cells into this many equal shares.
const CONTOUR_BANDS: usize = 8;

/// Both stay ordered by lightness, also for colour-blind readers.
const MEAN_COLOURS: [[f64; 3]; 4] =
    [[36.0, 24.0, 86.0], [38.0, 110.0, 144.0], [74.0, 186.0, 122.0], [250.0, 232.0, 70.0]];
const SD_COLOURS: [[f64; 3]; 4] =
    [[255.0, 243.0, 224.0], [247.0, 170.0, 100.0], [200.0, 78.0, 64.0], [84.0, 22.0, 60.0]];

fn colour(stops: &[[f64; 3]; 4], share: f64) -> String {
    let place = 3.0 * share.clamp(0.0, 1.0);
    let index = (place as usize).min(2);
    let mix = |c: usize| {
        (stops[index][c] + (place - index as f64) * (stops[index + 1][c] - stops[index][c])) as u8
    };
    format!("#{:02x}{:02x}{:02x}", mix(0), mix(1), mix(2))
}

/// Samples on a grid over two parameters.
pub(crate) struct Map<'a> {
    parameters: [&'a Parameter; 2],
    samples: &'a [Sample],
    /// The grid's values of each parameter.
    places: [Vec<f64>; 2],
    axes: [ParameterAxis<'a>; 2],
    marked: [f64; 2],
}

impl<'a> Map<'a> {
    pub fn new(parameters: [&'a Parameter; 2], samples: &'a [Sample], marked: [f64; 2]) -> Self {
        let places = parameters.map(|parameter| parameter.spread(MAP_SIDE));
        let axes = [0, 1].map(|axis| ParameterAxis::new(parameters[axis], places[axis].len()));
        Self { parameters, samples, places, axes, marked }
    }

    /// The mean, and the standard deviation.
    pub fn charts(&self) -> [Chart; 2] {
        [
            self.chart("Expected value", |sample| sample.mean, &MEAN_COLOURS),
            self.chart("Uncertainty (standard deviation)", |sample| sample.sd, &SD_COLOURS),
        ]
    }

    fn index(&self, axis: usize, sample: &Sample) -> usize {
        self.places[axis].partition_point(|place| *place < sample.at[axis])
    }

    /// A cell reaches halfway to its neighbours.
    fn extent(&self, axis: usize, sample: &Sample) -> (f64, f64) {
        let (index, scale) = (self.index(axis, sample), &self.axes[axis]);
        let edge = |neighbour: usize, end: f64| {
            let halfway =
                |other: &f64| (scale.percent(*other) + scale.percent(sample.at[axis])) / 2.0;
            self.places[axis].get(neighbour).map_or(end, halfway)
        };
        (edge(index.wrapping_sub(1), 0.0), edge(index + 1, 100.0))
    }

    fn contours(&self, value: fn(&Sample) -> f64, ranked: &[f64]) -> String {
        if ranked.is_empty() || self.parameters.iter().any(|parameter| parameter.is_choice()) {
            return String::new();
        }
        let position = |sample: &Sample| (self.index(0, sample), self.index(1, sample));
        let place = |sample: &Sample| [0, 1].map(|axis| self.axes[axis].percent(sample.at[axis]));
        let grid: HashMap<_, Corner> =
            self.samples.iter().map(|s| (position(s), (place(s), value(s)))).collect();
        let mut path = String::new();
        for (x, y) in self.samples.iter().map(position) {
            let around =
                [(x, y), (x + 1, y), (x + 1, y + 1), (x, y + 1)].map(|at| grid.get(&at).copied());
            let [Some(first), Some(second), Some(third), Some(fourth)] = around else { continue };
            for band in 1..CONTOUR_BANDS {
                let level = ranked[ranked.len() * band / CONTOUR_BANDS];
                for [from, to] in segments([first, second, third, fourth], level) {
                    path += &format!("M{} {}", corner(from[0], from[1]), corner(to[0], to[1]));
                }
            }
        }
        path
    }

    fn chart(&self, title: &str, value: fn(&Sample) -> f64, colours: &[[f64; 3]; 4]) -> Chart {
        // Colour follows rank, so that a few extreme values do not wash out the rest.
        let mut ranked: Vec<f64> = self.samples.iter().map(value).collect();
        ranked.sort_by(f64::total_cmp);
        ranked.dedup();
        let cell = |sample: &Sample| {
            let ((left, right), (low, high)) = (self.extent(0, sample), self.extent(1, sample));
            let rank = ranked.partition_point(|other| *other < value(sample));
            Cell {
                path: format!("M{}H{right:.2}V{:.2}H{left:.2}Z", corner(left, high), 100.0 - low),
                colour: colour(colours, rank as f64 / (ranked.len().max(2) - 1) as f64),
            }
        };
        let label = |halves: usize| {
            let value = ranked.get(ranked.len().saturating_sub(1) * halves / 2);
            value.map(|value| rounded(*value, 3)).unwrap_or_default()
        };
        let gradient = [0.0, 1.0, 2.0, 3.0].map(|stop| colour(colours, stop / 3.0)).join(",");
        let [x, y] = &self.axes;
        Chart {
            title: title.into(),
            x_name: self.parameters[0].name().into(),
            y_name: self.parameters[1].name().into(),
            x_ticks: x.ticks(),
            y_ticks: y.ticks(),
            keys: self.axes.iter().filter_map(ParameterAxis::key).collect(),
            cells: self.samples.iter().map(cell).collect(),
            contours: self.contours(value, &ranked),
            marker: Some((x.percent(self.marked[0]), y.percent(self.marked[1]))),
            legend: Some(Legend { gradient, labels: [0, 1, 2].map(label) }),
            ..Chart::default()
        }
    }
}
