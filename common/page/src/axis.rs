//! Scales and their ticks.

use cokg_common::space::Parameter;
use cokg_common::text::rounded;

/// How many characters fit beside a plot, and along one on a phone.
const ROOM_BESIDE: usize = 7;
const ROOM_ALONG: usize = 36;
/// How many numbered values of a choice get a tick.
const NUMBERED_TICKS: usize = 12;

/// A labelled place on an axis.
#[derive(Clone, Debug)]
pub struct Tick {
    /// From 0 at the low end to 100 at the high one.
    pub percent: f64,
    /// What it says.
    pub label: String,
}

/// A linear or logarithmic scale.
#[derive(Clone, Copy, Debug)]
pub struct Axis {
    low: f64,
    high: f64,
    log: bool,
}

impl Axis {
    /// The scale that just covers `values`, which are positive if it is logarithmic.
    pub fn covering(values: impl IntoIterator<Item = f64>, log: bool) -> Self {
        let values =
            values.into_iter().map(|v| if log { v.log10() } else { v }).filter(|v| v.is_finite());
        let (low, high) =
            values.fold((f64::MAX, f64::MIN), |(low, high), v| (low.min(v), high.max(v)));
        let (low, high) = if low <= high { (low, high) } else { (0.0, 1.0) };
        let pad = if high - low > 1e-12 * high.abs() { 0.0 } else { 0.5f64.max(1e-6 * high.abs()) };
        Self { low: low - pad, high: high + pad, log }
    }

    /// Where a value lies, from 0 to 100. One beyond the ends lies at the nearer.
    pub fn percent(&self, value: f64) -> f64 {
        let value = if self.log { value.max(1e-300).log10() } else { value };
        (1e4 * ((value - self.low) / (self.high - self.low)).clamp(0.0, 1.0)).round() / 100.0
    }

    /// A few round values; only whole ones if `whole`.
    pub fn ticks(&self, whole: bool) -> Vec<Tick> {
        let multiples = |low: f64, high: f64, least: f64| -> Vec<f64> {
            let decade = 10f64.powf(((high - low) / 5.0).log10().floor());
            let step = [1.0, 2.0, 5.0]
                .map(|factor| factor * decade)
                .into_iter()
                .find(|s| (high - low) / s <= 5.5);
            let step = step.unwrap_or(10.0 * decade).max(least);
            let (first, last) =
                ((low / step - 1e-9).ceil() as i64, (high / step + 1e-9).floor() as i64);
            (first..=last).take(12).map(|count| count as f64 * step).collect()
        };
        let least = f64::from(whole);
        let values = match self.log {
            true if self.high - self.low >= 2.0 => multiples(self.low, self.high, 1.0)
                .into_iter()
                .map(|power| 10f64.powf(power))
                .collect(),
            true if self.high - self.low >= 0.8 => {
                let decades = (0..4).map(|count| 10f64.powf(self.low.floor() + f64::from(count)));
                let inside =
                    |value: &f64| (self.low - 1e-9..=self.high + 1e-9).contains(&value.log10());
                decades
                    .flat_map(|decade| [decade, 2.0 * decade, 5.0 * decade])
                    .filter(inside)
                    .collect()
            }
            true => multiples(10f64.powf(self.low), 10f64.powf(self.high), least),
            false => multiples(self.low, self.high, least),
        };
        values
            .into_iter()
            .map(|value| Tick { percent: self.percent(value), label: rounded(value, 13) })
            .collect()
    }
}

/// A parameter's axis. One with few values gives each an equal band.
pub(crate) struct ParameterAxis<'a> {
    parameter: &'a Parameter,
    axis: Axis,
}

impl<'a> ParameterAxis<'a> {
    /// With room for half a band beyond each of the `count` values that are drawn.
    pub fn new(parameter: &'a Parameter, count: usize) -> Self {
        let range = parameter.range();
        let Axis { low, high, log } = Axis::covering([range.low, range.high], range.log);
        let half = if count > 1 { (high - low) / (count - 1) as f64 / 2.0 } else { 0.0 };
        Self { parameter, axis: Axis { low: low - half, high: high + half, log } }
    }

    pub fn percent(&self, value: f64) -> f64 {
        self.axis.percent(value)
    }

    fn labels(&self) -> Vec<String> {
        self.parameter.spread(2).into_iter().map(|value| self.parameter.text(value)).collect()
    }

    /// The name and the values of a choice whose labels would not fit. Its ticks are their numbers.
    pub fn key(&self) -> Option<(String, Vec<String>)> {
        let labels = self.parameter.is_choice().then(|| self.labels())?;
        let longest = labels.iter().map(|label| label.chars().count()).max()?;
        let fits = longest <= ROOM_BESIDE && (longest + 1) * labels.len() <= ROOM_ALONG;
        (!fits).then(|| (self.parameter.name().into(), labels))
    }

    pub fn ticks(&self) -> Vec<Tick> {
        if !self.parameter.is_choice() {
            return self.axis.ticks(self.parameter.range().integer);
        }
        let (labels, is_numbered) = (self.labels(), self.key().is_some());
        let step = if is_numbered { labels.len().div_ceil(NUMBERED_TICKS) } else { 1 };
        let tick = |(index, label): (usize, String)| Tick {
            percent: self.percent(index as f64),
            label: if is_numbered { (index + 1).to_string() } else { label },
        };
        labels.into_iter().enumerate().step_by(step).map(tick).collect()
    }
}
