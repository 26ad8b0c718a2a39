//! The model along each parameter.

use cokg_common::normal::SPAN_95;
use cokg_common::space::{Parameter, Space};
use cokg_common::study::Goal;
use cokg_common::text::rounded;

use crate::axis::{Axis, ParameterAxis};
use crate::charts::{Chart, Row};
use crate::view::{Focus, Sample};

/// How many values of a choice are listed.
const CHOICES_SHOWN: usize = 12;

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

/// A chart for each parameter that varies, all on one scale.
pub(crate) fn slices(
    slices: &[Vec<Sample>],
    space: &Space,
    goal: Goal,
    focus: Focus,
) -> Vec<Chart> {
    let values = slice_axis(&slices.iter().flatten().collect::<Vec<_>>());
    let each = space.parameters().iter().zip(slices).zip(focus.point);
    let chart = |((parameter, samples), setting): ((&Parameter, &Vec<Sample>), &f64)| {
        if parameter.is_choice() {
            return choices(parameter, samples, values, goal, *setting);
        }
        let x = ParameterAxis::new(parameter, 0);
        let knots: Vec<_> =
            samples.iter().map(|s| (x.percent(s.at[0]), s.mean, s.interval())).collect();
        let marker = Some((x.percent(*setting), values.percent(focus.predicted)));
        let chart = Chart {
            title: parameter.name().into(),
            x_ticks: x.ticks(),
            marker,
            ..Chart::default()
        };
        chart.with_curve(&knots, values)
    };
    each.filter(|((_, samples), _)| samples.len() > 1).map(chart).collect()
}

/// The best values of a choice, a row each.
fn choices(
    parameter: &Parameter,
    samples: &[Sample],
    values: Axis,
    goal: Goal,
    chosen: f64,
) -> Chart {
    let mut ranked: Vec<&Sample> = samples.iter().collect();
    ranked.sort_by(|a, b| (goal.sign() * b.mean).total_cmp(&(goal.sign() * a.mean)));
    let row = |sample: &&Sample| Row {
        label: parameter.text(sample.at[0]),
        figure: sample.figure(),
        span: sample.interval().map(|end| values.percent(end)),
        mean: Some((values.percent(sample.mean), sample.at[0] == chosen)),
    };
    let left_out = ranked.len().saturating_sub(CHOICES_SHOWN);
    Chart {
        title: parameter.name().into(),
        rows: ranked.iter().take(CHOICES_SHOWN).map(row).collect(),
        footnote: if left_out > 0 {
            format!("And {left_out} more, which do worse.")
        } else {
            String::new()
        },
        ..Chart::default()
    }
}

impl Sample {
    /// Its mean and 95% margin, with as many digits as the margin warrants.
    pub(crate) fn figure(&self) -> String {
        let margin = SPAN_95 * self.sd;
        let digits = (self.mean.abs() / margin).log10().clamp(0.0, 12.0) as usize + 2;
        format!("{} ± {}", rounded(self.mean, digits.max(3)), rounded(margin, 2))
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
