//! The page's pictures, as shapes in a box of 100 × 100.

use cokg_common::normal::SPAN_95;
use cokg_common::protocol::Answer;
use cokg_common::space::{Parameter, Space};
use cokg_common::text::rounded;

use super::axis::{Axis, ParameterAxis, Tick};
use super::view::{Sample, View};

#[derive(Default)]
pub(super) struct Chart {
    pub title: String,
    pub x_name: String,
    pub y_name: String,
    pub x_ticks: Vec<Tick>,
    pub y_ticks: Vec<Tick>,
    /// SVG path data.
    pub band: String,
    pub line: String,
    pub cells: Vec<Cell>,
    /// The answer, from the left and from the bottom.
    pub marker: Option<(f64, f64)>,
    pub legend: Option<Legend>,
}

pub(super) struct Cell {
    pub path: String,
    pub colour: String,
}

pub(super) struct Legend {
    pub gradient: String,
    pub labels: [String; 3],
}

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

/// A horizontal place, a mean, and the ends of its 95% interval.
type Estimate = (f64, f64, [f64; 2]);

impl Chart {
    /// Draws means with their band; as steps if `half_width`.
    fn with_curve(self, points: &[Estimate], y: Axis, half_width: Option<f64>) -> Self {
        let corner = |x: f64, value: f64| format!("{x:.2},{:.2}", 100.0 - y.percent(value));
        let (mut band, mut line) = (String::new(), String::new());
        let mut draw = |run: &[Estimate]| {
            let edge = |end: usize| run.iter().map(move |(x, _, ends)| corner(*x, ends[end]));
            let means = run.iter().map(|(x, mean, _)| corner(*x, *mean));
            band += &format!("M{}Z", edge(1).chain(edge(0).rev()).collect::<Vec<_>>().join(" "));
            line += &format!("M{}", means.collect::<Vec<_>>().join(" "));
        };
        match half_width {
            Some(half) => points.iter().for_each(|&(x, mean, ends)| {
                draw(&[(x - half, mean, ends), (x + half, mean, ends)])
            }),
            None if points.is_empty() => {}
            None => draw(points),
        }
        Self { band, line, y_ticks: y.ticks(false), ..self }
    }
}

/// Covers the means, and their bands as far as the means' own range again, or the narrowest band.
/// Under a warp, a band far from the answer would otherwise flatten all the rest.
fn slice_axis(samples: &[&Sample]) -> Axis {
    let means = samples.iter().map(|sample| sample.mean);
    let (low, high) = (means.clone().fold(f64::MAX, f64::min), means.fold(f64::MIN, f64::max));
    let narrowest = samples.iter().map(|sample| SPAN_95 * sample.sd).fold(f64::MAX, f64::min);
    let reach = narrowest.max(high - low);
    let ends = samples.iter().flat_map(|sample| sample.interval());
    Axis::covering(ends.map(|end| end.max(low - reach).min(high + reach)), false)
}

/// The predicted value of each round's answer.
pub(super) fn course(answers: &[Answer], rounds: u32) -> Chart {
    let x = Axis::covering([0.0, rounds.into()], false);
    // The first rounds are so unsure that their bands would flatten the rest.
    let settled = answers.iter().enumerate().map(|(index, answer)| {
        (answer.predicted, if index < answers.len() / 5 { 0.0 } else { answer.predicted_sd })
    });
    let y =
        Axis::covering(settled.flat_map(|(mean, sd)| [mean - 2.1 * sd, mean + 2.1 * sd]), false);
    let estimate = |answer: &Answer| {
        let ends = [-SPAN_95, SPAN_95].map(|sds| answer.predicted + sds * answer.predicted_sd);
        (x.percent(answer.rounds.into()), answer.predicted, ends)
    };
    let points: Vec<Estimate> = answers.iter().map(estimate).collect();
    let chart = Chart {
        title: "Predicted value of the answer, with its 95% interval".into(),
        x_name: "rounds evaluated".into(),
        x_ticks: x.ticks(true),
        marker: points.last().map(|(x, mean, _)| (*x, y.percent(*mean))),
        ..Chart::default()
    };
    chart.with_curve(&points, y, None)
}

pub(super) fn model(view: &View, space: &Space, answer: &Answer) -> Vec<Chart> {
    match (view, space.parameters()) {
        (View::Map(samples), [first, second]) => {
            let draw = |title, value, colours| {
                map(title, [first, second], samples, value, colours, answer)
            };
            vec![
                draw("Expected value", |sample| sample.mean, &MEAN_COLOURS),
                draw("Uncertainty (standard deviation)", |sample| sample.sd, &SD_COLOURS),
            ]
        }
        (View::Map(_), _) => Vec::new(),
        (View::Slices(slices), parameters) => {
            let y = slice_axis(&slices.iter().flatten().collect::<Vec<_>>());
            let varied = parameters
                .iter()
                .zip(slices)
                .zip(&answer.point)
                .filter(|((_, slice), _)| slice.len() > 1);
            varied
                .map(|((parameter, samples), best)| {
                    slice(parameter, samples, y, (*best, answer.predicted))
                })
                .collect()
        }
    }
}

fn slice(parameter: &Parameter, samples: &[Sample], y: Axis, best: (f64, f64)) -> Chart {
    let bands = parameter.is_choice().then_some(samples.len());
    let x = ParameterAxis::new(parameter, bands.unwrap_or(0));
    let points: Vec<_> =
        samples.iter().map(|s| (x.percent(s.at[0]), s.mean, s.interval())).collect();
    let marker = Some((x.percent(best.0), y.percent(best.1)));
    let chart =
        Chart { title: parameter.name().into(), x_ticks: x.ticks(), marker, ..Chart::default() };
    chart.with_curve(&points, y, bands.map(|count| 35.0 / count as f64))
}

fn map(
    title: &str,
    parameters: [&Parameter; 2],
    samples: &[Sample],
    value: fn(&Sample) -> f64,
    colours: &[[f64; 3]; 4],
    answer: &Answer,
) -> Chart {
    let sorted = |of: &dyn Fn(&Sample) -> f64| {
        let mut values: Vec<f64> = samples.iter().map(of).collect();
        values.sort_by(f64::total_cmp);
        values.dedup();
        values
    };
    let places = [0, 1].map(|axis| parameters[axis].spread(super::view::MAP_SIDE));
    let [x, y] = [0, 1].map(|axis| ParameterAxis::new(parameters[axis], places[axis].len()));
    // A cell reaches halfway to its neighbours.
    let extent = |axis: &ParameterAxis, places: &[f64], at: f64| {
        let index = places.partition_point(|place| *place < at);
        let edge = |other: Option<&f64>, end| {
            other.map_or(end, |o| (axis.percent(*o) + axis.percent(at)) / 2.0)
        };
        (edge(places.get(index.wrapping_sub(1)), 0.0), edge(places.get(index + 1), 100.0))
    };
    // Colour follows rank, so that a few extreme values do not wash out the rest.
    let ranked = sorted(&value);
    let cell = |sample: &Sample| {
        let ((left, right), (low, high)) =
            (extent(&x, &places[0], sample.at[0]), extent(&y, &places[1], sample.at[1]));
        let rank = ranked.partition_point(|other| *other < value(sample));
        Cell {
            path: format!(
                "M{left:.2},{:.2}H{right:.2}V{:.2}H{left:.2}Z",
                100.0 - high,
                100.0 - low
            ),
            colour: colour(colours, rank as f64 / (ranked.len().max(2) - 1) as f64),
        }
    };
    let label = |halves: usize| {
        ranked.get(ranked.len().saturating_sub(1) * halves / 2).map(|v| rounded(*v, 3))
    };
    let gradient = [0.0, 1.0, 2.0, 3.0].map(|stop| colour(colours, stop / 3.0)).join(",");
    Chart {
        title: title.into(),
        x_name: parameters[0].name().into(),
        y_name: parameters[1].name().into(),
        x_ticks: x.ticks(),
        y_ticks: y.ticks(),
        cells: samples.iter().map(cell).collect(),
        marker: Some((x.percent(answer.point[0]), y.percent(answer.point[1]))),
        legend: Some(Legend {
            gradient,
            labels: [0, 1, 2].map(|halves| label(halves).unwrap_or_default()),
        }),
        ..Chart::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_vast_band_does_not_flatten_a_slice() {
        let samples: Vec<Sample> = serde_json::from_str(
            r#"[{ "at": [0], "mean": 0, "sd": 0.01 },
                { "at": [1], "mean": 10, "sd": 1e6, "margins": [9, 2e6] }]"#,
        )
        .unwrap();
        let axis = slice_axis(&samples.iter().collect::<Vec<_>>());
        assert!(axis.percent(0.0) < 1.0 && (axis.percent(10.0) - 50.0).abs() < 1.0);
    }
}
