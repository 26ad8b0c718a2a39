//! A picture, as shapes in a box of 100 × 100, and the charts that need no model.

use askama::Template;
use cokg_common::normal::SPAN_95;
use cokg_common::protocol::Answer;
use cokg_common::study::Aim;

use crate::axis::{Axis, Tick};

/// A picture. `Display` gives its HTML.
#[derive(Default, Template)]
#[template(path = "chart.html")]
pub struct Chart {
    pub(crate) title: String,
    pub(crate) x_name: String,
    pub(crate) y_name: String,
    pub(crate) x_ticks: Vec<Tick>,
    pub(crate) y_ticks: Vec<Tick>,
    /// SVG path data, as are the next three.
    pub(crate) band: String,
    pub(crate) line: String,
    pub(crate) dots: String,
    pub(crate) contours: String,
    pub(crate) cells: Vec<Cell>,
    /// The answer, from the left and from the bottom.
    pub(crate) marker: Option<(f64, f64)>,
    pub(crate) legend: Option<Legend>,
    /// Whether both of its axes matter alike, so that it needs more height.
    pub(crate) is_tall: bool,
    /// What the numbers on an axis of long labels stand for.
    pub(crate) keys: Vec<(String, Vec<String>)>,
    /// In place of a plot: a labelled bar each, so that a label has the whole width.
    pub(crate) rows: Vec<Row>,
    pub(crate) footnote: String,
}

pub(crate) struct Cell {
    pub path: String,
    pub colour: String,
}

pub(crate) struct Legend {
    pub gradient: String,
    pub labels: [String; 3],
}

pub(crate) struct Row {
    pub label: String,
    pub figure: String,
    /// Where its bar begins and ends.
    pub span: [f64; 2],
    /// Where its mean lies, and whether it is the answer.
    pub mean: Option<(f64, bool)>,
}

/// A horizontal place, a mean, and the ends of its 95% interval.
pub(crate) type Knot = (f64, f64, [f64; 2]);

/// A place from the left and from the bottom, as path data.
pub(crate) fn corner(x: f64, y: f64) -> String {
    format!("{x:.2},{:.2}", 100.0 - y)
}

fn polyline(corners: impl Iterator<Item = String>) -> String {
    let corners: Vec<String> = corners.collect();
    if corners.is_empty() { String::new() } else { format!("M{}", corners.join(" ")) }
}

fn dots(corners: impl Iterator<Item = String>) -> String {
    corners.map(|corner| format!("M{corner}h0")).collect()
}

impl Chart {
    /// Draws means with their band.
    pub(crate) fn with_curve(self, knots: &[Knot], y: Axis) -> Self {
        let edge =
            |end: usize| knots.iter().map(move |(x, _, ends)| corner(*x, y.percent(ends[end])));
        Self {
            band: polyline(edge(1).chain(edge(0).rev())),
            line: polyline(knots.iter().map(|(x, mean, _)| corner(*x, y.percent(*mean)))),
            y_ticks: y.ticks(false),
            ..self
        }
    }

    /// The predicted value of each round's answer.
    pub fn course(answers: &[Answer], rounds: u32) -> Self {
        let x = Axis::covering([0.0, rounds.into()], false);
        // The first rounds are so unsure that their bands would flatten the rest.
        let settled = answers.iter().enumerate().map(|(index, answer)| {
            (answer.predicted, if index < answers.len() / 5 { 0.0 } else { answer.predicted_sd })
        });
        let y = Axis::covering(
            settled.flat_map(|(mean, sd)| [mean - 2.1 * sd, mean + 2.1 * sd]),
            false,
        );
        let estimate = |answer: &Answer| {
            let ends = [-SPAN_95, SPAN_95].map(|sds| answer.predicted + sds * answer.predicted_sd);
            (x.percent(answer.rounds.into()), answer.predicted, ends)
        };
        let points: Vec<Knot> = answers.iter().map(estimate).collect();
        let chart = Chart {
            title: "Predicted value of the answer, with its 95% interval".into(),
            x_name: "rounds evaluated".into(),
            x_ticks: x.ticks(true),
            marker: points.last().map(|(x, mean, _)| (*x, y.percent(*mean))),
            ..Chart::default()
        };
        chart.with_curve(&points, y)
    }

    /// Each record's number and result, and the best so far if there is an `aim`.
    pub fn results(results: &[(usize, f64)], aim: Option<Aim>) -> Self {
        let x = Axis::covering(results.iter().map(|(number, _)| *number as f64), false);
        let y = Axis::covering(results.iter().map(|(_, value)| *value), false);
        let place = |(number, value): (usize, f64)| (x.percent(number as f64), y.percent(value));
        let (mut steps, mut best) = (Vec::new(), None::<(usize, f64)>);
        for &(number, value) in results {
            steps.extend(best.map(|(_, so_far)| (number, so_far)));
            if aim.is_some_and(|aim| {
                best.is_none_or(|(_, so_far)| aim.score(value) > aim.score(so_far))
            }) {
                steps.push(*best.insert((number, value)));
            }
        }
        let corners =
            |results: Vec<(usize, f64)>| results.into_iter().map(place).map(|(x, y)| corner(x, y));
        Self {
            title: if aim.is_some() { "Each result, and the best so far" } else { "Each result" }
                .into(),
            x_name: "record".into(),
            x_ticks: x.ticks(true),
            y_ticks: y.ticks(false),
            line: polyline(corners(steps)),
            dots: dots(corners(results.to_vec())),
            marker: best.map(place),
            ..Self::default()
        }
    }

    /// Each result against its prediction, with the line on which they would agree.
    pub fn agreement(pairs: &[[f64; 2]]) -> Self {
        let axis = Axis::covering(pairs.iter().flatten().copied(), false);
        Self {
            title: "Each result, predicted from all the others".into(),
            x_name: "result".into(),
            y_name: "prediction".into(),
            x_ticks: axis.ticks(false),
            y_ticks: axis.ticks(false),
            line: polyline([corner(0.0, 0.0), corner(100.0, 100.0)].into_iter()),
            dots: dots(pairs.iter().map(|[x, y]| corner(axis.percent(*x), axis.percent(*y)))),
            ..Self::default()
        }
    }
}
