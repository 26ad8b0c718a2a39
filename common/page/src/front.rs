//! A Pareto front, as a plot for each pair of goals and a table.

use askama::Template;
use cokg_common::protocol::{Answer, FrontPoint};
use cokg_common::study::{Brief, NamedOutcome};

use crate::axis::Axis;
use crate::charts::{Chart, corner};

/// That is every pair of four goals.
const MAX_PLOTS: usize = 6;
/// The share of an axis that is left free at each end, so that no dot lies on the frame.
const PADDING: f64 = 0.04;

/// The section of a page that shows an answer's front. `Display` gives its HTML.
#[derive(Template)]
#[template(path = "front.html")]
pub struct FrontSection {
    charts: Vec<Chart>,
    header: Vec<String>,
    /// The cells of each point, and whether it is the answer.
    rows: Vec<(Vec<String>, bool)>,
}

fn padded(values: impl Iterator<Item = f64> + Clone) -> Axis {
    let (low, high) = (values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max));
    Axis::covering([low - PADDING * (high - low), high + PADDING * (high - low)], false)
}

impl Chart {
    /// Points with a value for some of the `outcomes`, plotted for each pair of goals. The one at
    /// the position `marked` is the red dot.
    pub fn trade_offs(
        outcomes: &[NamedOutcome],
        points: &[Vec<Option<f64>>],
        marked: Option<usize>,
    ) -> Vec<Self> {
        let goals: Vec<usize> =
            (0..outcomes.len()).filter(|at| outcomes[*at].aim.is_some()).collect();
        let pairs =
            (0..goals.len()).flat_map(|second| (0..second).map(move |first| (first, second)));
        let chart = |(first, second): (usize, usize)| {
            let [across, up] = [goals[first], goals[second]];
            let pair = |point: &Vec<Option<f64>>| point[across].zip(point[up]);
            let plotted: Vec<(f64, f64)> = points.iter().filter_map(pair).collect();
            let x = padded(plotted.iter().map(|at| at.0));
            let y = padded(plotted.iter().map(|at| at.1));
            let place = |(left, bottom): (f64, f64)| (x.percent(left), y.percent(bottom));
            let dot = |at: &(f64, f64)| format!("M{}h0", corner(place(*at).0, place(*at).1));
            let name = |at: usize| format!("{} ({})", outcomes[at].name, outcomes[at].describe());
            (!plotted.is_empty()).then(|| Self {
                title: format!("{} against {}", outcomes[up].name, outcomes[across].name),
                x_name: name(across),
                y_name: name(up),
                x_ticks: x.ticks(false),
                y_ticks: y.ticks(false),
                dots: plotted.iter().map(dot).collect(),
                marker: marked.and_then(|at| pair(&points[at])).map(place),
                is_tall: true,
                ..Self::default()
            })
        };
        pairs.filter_map(chart).take(MAX_PLOTS).collect()
    }
}

impl FrontSection {
    /// `None` unless the answer has a front with a point in it.
    pub fn of(answer: &Answer, brief: &Brief) -> Option<Self> {
        let (space, names) = (&brief.space, brief.outcome_names());
        let front = answer.front.as_ref().filter(|front| !front.is_empty())?;
        let predictions = |member: &FrontPoint| -> Vec<_> {
            names
                .iter()
                .map(|name| member.outcomes.iter().find(|at| at.name == *name).cloned())
                .collect()
        };
        let values =
            |member| predictions(member).iter().map(|at| Some(at.as_ref()?.predicted)).collect();
        let row = |member: &FrontPoint| {
            let figures = predictions(member).into_iter().map(|at| at.map(|at| at.figure()));
            let settings = space.settings(&member.point).into_iter();
            let cells = figures.chain(settings.map(|(p, value)| Some(p.label(value?))));
            (cells.map(Option::unwrap_or_default).collect(), member.point == answer.point)
        };
        let chosen = front.iter().position(|member| member.point == answer.point);
        let parameters = space.parameters().iter().map(|parameter| parameter.name());
        Some(Self {
            charts: Chart::trade_offs(
                &brief.outcomes,
                &Vec::from_iter(front.iter().map(values)),
                chosen,
            ),
            header: names.iter().copied().chain(parameters).map(str::to_owned).collect(),
            rows: front.iter().map(row).collect(),
        })
    }
}
