//! One axis of a search space.

use serde_json::Value;

use super::choice::{check_choices, choice_text};
use super::{Condition, SpaceError};
use crate::kernel::CHOICE_SPACING;
use crate::text::{exact, round_to, rounded};

/// Whole numbers beyond this have no exact `f64`.
const LARGEST_INTEGER: f64 = 9e15;
const LARGEST_FLOAT: f64 = 1e100;
/// How far beyond a bound a real setting may lie, as a share of the range. An instrument misses by
/// less, and a slip of the pen or of the units by more.
const OVERSHOOT: f64 = 0.1;

/// A named axis. Its values are held as `f64`; for a choice, that is the index of the value.
#[derive(Clone, Debug, PartialEq)]
pub struct Parameter {
    pub(super) name: String,
    pub(super) domain: Domain,
    pub(super) previously: Option<f64>,
    pub(super) is_ordered: bool,
    /// The values of an ordered choice, if all are numbers.
    pub(super) numbers: Vec<f64>,
    pub(super) when: Vec<Condition>,
}

/// The values that a parameter can take.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Domain {
    /// Numbers between two bounds.
    Range(Range),
    /// Strings, numbers or booleans.
    Choices(Vec<Value>),
}

/// Numbers from `low` to `high`, both included.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Range {
    /// The smallest value.
    pub low: f64,
    /// The largest value.
    pub high: f64,
    /// Whole numbers only.
    pub integer: bool,
    /// Searched on a logarithmic scale.
    pub log: bool,
    /// When present, values are `low + k · step`.
    pub step: Option<f64>,
}

impl Range {
    /// A range from its parts, which [`Parameter::new`] checks.
    #[doc(hidden)]
    pub fn new(low: f64, high: f64, integer: bool, log: bool, step: Option<f64>) -> Self {
        Self { low, high, integer, log, step }
    }

    fn check(&self) -> Result<(), String> {
        let Self { low, high, integer, log, step } = *self;
        let limit = if integer { LARGEST_INTEGER } else { LARGEST_FLOAT };
        let numbers = [low, high, step.unwrap_or(1.0)];
        let fault = if !numbers.iter().all(|number| number.abs() <= limit) {
            format!("low, high and step must be numbers within ±{limit:e}")
        } else if low > high {
            format!("low ({low}) is above high ({high}); swap them")
        } else if log && low < 1.0 / LARGEST_FLOAT {
            format!("a log scale needs low above 0, not {low}; raise low or remove `log`")
        } else if log && step.is_some() {
            "`log` and `step` exclude each other; remove one".into()
        } else if step.is_some_and(|step| step <= 0.0 || (high - low) / step > LARGEST_INTEGER) {
            "step must be above 0, and not vanishingly small beside the range".into()
        } else if integer && numbers.iter().any(|number| number.fract() != 0.0) {
            "an int needs whole numbers for low, high and step; use type \"float\"".into()
        } else {
            return Ok(());
        };
        Err(fault)
    }

    pub(super) fn spacing(&self) -> Option<f64> {
        self.step.or(self.integer.then_some(1.0))
    }

    fn steps(&self, spacing: f64) -> f64 {
        ((self.high - self.low) / spacing + 1e-9).floor()
    }

    fn snap(&self, value: f64) -> f64 {
        let Some(spacing) = self.spacing() else { return value.clamp(self.low, self.high) };
        let offset =
            spacing * ((value - self.low) / spacing).round().clamp(0.0, self.steps(spacing));
        let exact = self.low + offset;
        // Three steps of 0.1 from 0, or from -0.3, should read 0.3 and 0.
        match exact {
            _ if self.integer => exact,
            _ if exact.abs() < 1e-9 * spacing => 0.0,
            _ => round_to(exact, 14).clamp(self.low, self.high),
        }
    }

    fn interpolate(&self, low: f64, high: f64, share: f64) -> f64 {
        match share {
            ..=0.0 => low,
            1.0.. => high,
            _ if self.log => low * (high / low).powf(share),
            _ => low + share * (high - low),
        }
    }
}

impl Parameter {
    /// Checks a parameter.
    pub fn new(name: &str, domain: Domain) -> Result<Self, SpaceError> {
        let fault = |reason| SpaceError::Parameter { name: name.into(), reason };
        if name.trim().is_empty() || name.len() > 200 || name.contains(char::is_control) {
            return Err(fault("a name needs 1 to 200 printable characters".into()));
        }
        match &domain {
            Domain::Range(range) => range.check(),
            Domain::Choices(values) => check_choices(values),
        }
        .map_err(fault)?;
        let (numbers, when) = Default::default();
        Ok(Self { name: name.into(), domain, previously: None, is_ordered: false, numbers, when })
    }

    /// Makes it exist only where all of these conditions hold.
    #[doc(hidden)]
    pub fn only_when(self, when: Vec<Condition>) -> Self {
        Self { when, ..self }
    }

    /// The conditions under which it exists; none if it always does.
    pub fn when(&self) -> &[Condition] {
        &self.when
    }

    /// Gives it the value that it had before it was added to a study.
    #[doc(hidden)]
    pub fn with_previous_value(self, value: f64) -> Result<Self, SpaceError> {
        if self.can_hold(value) && (!self.range().integer || value.fract() == 0.0) {
            return Ok(Self { previously: Some(value), ..self });
        }
        let reason = "`previously` must be a value of its type".into();
        Err(SpaceError::Parameter { name: self.name, reason })
    }

    /// The value that it had before it was added to the study, if it was added.
    pub fn previously(&self) -> Option<f64> {
        self.previously
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its values.
    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// Its values as they are held: for a choice, the range of indices.
    pub fn range(&self) -> Range {
        match &self.domain {
            Domain::Range(range) => *range,
            Domain::Choices(values) => {
                Range { high: (values.len() - 1) as f64, integer: true, ..Range::default() }
            }
        }
    }

    /// How many values it has, unless it is continuous.
    pub fn levels(&self) -> Option<f64> {
        let range = self.range();
        let stepped = range.spacing().map(|spacing| range.steps(spacing) + 1.0);
        stepped.or((range.low == range.high).then_some(1.0))
    }

    /// The closest value that it can take.
    pub fn snap(&self, value: f64) -> f64 {
        self.range().snap(value) + 0.0
    }

    /// Whether it can take `value`, give or take rounding.
    pub fn admits(&self, value: f64) -> bool {
        let range = self.range();
        let slack = range.spacing().map_or(1e-12 * value.abs(), |spacing| 1e-6 * spacing);
        value.is_finite() && (range.snap(value) - value).abs() <= slack
    }

    /// Whether `value` could be what was really set: one of its values, or a number near them.
    #[doc(hidden)]
    pub fn tolerates(&self, value: f64) -> bool {
        let range = self.range();
        let is_near = (self.feature(value) - 0.5).abs() <= 0.5 + OVERSHOOT + 1e-12;
        let is_whole_enough = !range.integer || value.fract() == 0.0;
        self.admits(value)
            || !self.is_choice() && range.low < range.high && is_near && is_whole_enough
    }

    /// Whether `value` is of its kind, however far from its bounds.
    #[doc(hidden)]
    pub fn can_hold(&self, value: f64) -> bool {
        if self.is_choice() { self.admits(value) } else { value.abs() <= 2.0 * LARGEST_FLOAT }
    }

    /// Maps [0, 1] onto its values, so that a uniform draw reaches both ends as often as the rest.
    pub fn quantile(&self, share: f64) -> f64 {
        let range = self.range();
        let (low, high) = match range.spacing() {
            Some(gap) => (range.low - gap / 2.0, range.low + gap * (range.steps(gap) + 0.5)),
            None => (range.low, range.high),
        };
        self.snap(range.interpolate(low, high, share))
    }

    /// What a kernel sees: the position between its ends, or a multiple of an unordered choice's
    /// index.
    pub fn feature(&self, value: f64) -> f64 {
        match self.range() {
            _ if self.is_unordered() => value * CHOICE_SPACING,
            Range { low, high, .. } if low == high => 0.0,
            Range { low, high, log: true, .. } => (value / low).ln() / (high / low).ln(),
            Range { low, high, .. } => (value - low) / (high - low),
        }
    }

    /// What a kernel sees where it is not active. The middle is closest to all that it might be.
    #[doc(hidden)]
    pub fn inactive_feature(&self) -> f64 {
        match self.levels() {
            _ if self.is_unordered() => -CHOICE_SPACING,
            Some(1.0) => 0.0,
            _ => 0.5,
        }
    }

    /// The value closest to a [`Self::feature`].
    pub fn at_feature(&self, feature: f64) -> f64 {
        let range = self.range();
        match self.is_unordered() {
            true => self.snap(feature / CHOICE_SPACING),
            false => self.snap(range.interpolate(range.low, range.high, feature)),
        }
    }

    /// Up to `count` evenly spread values; all of them, for a choice.
    pub fn spread(&self, count: usize) -> Vec<f64> {
        let range = self.range();
        let mut values: Vec<f64> = match self.levels() {
            Some(levels) if levels <= count as f64 || self.is_choice() => (0..levels as usize)
                .map(|level| self.snap(range.low + level as f64 * range.step.unwrap_or(1.0)))
                .collect(),
            _ => (0..count).map(|at| self.at_feature(at as f64 / (count - 1) as f64)).collect(),
        };
        values.dedup();
        values
    }

    /// A value as JSON.
    pub fn json(&self, value: f64) -> Value {
        match &self.domain {
            Domain::Choices(values) => values.get(value as usize).cloned().unwrap_or_default(),
            Domain::Range(range) if range.integer && value.fract() == 0.0 => (value as i64).into(),
            Domain::Range(_) => value.into(),
        }
    }

    /// A value in full, as a command or a table receives it.
    pub fn text(&self, value: f64) -> String {
        choice_text(&self.json(value))
    }

    /// A value for people to set: all of its digits.
    pub fn setting(&self, value: f64) -> String {
        if self.range().integer { self.text(value) } else { exact(value) }
    }

    /// A value for people to read.
    pub fn label(&self, value: f64) -> String {
        match self.domain {
            Domain::Range(range) if range.spacing().is_none() => {
                let magnitude = value.abs() / (range.high - range.low);
                rounded(value, 4 + magnitude.log10().clamp(0.0, 10.0) as usize)
            }
            _ => self.text(value),
        }
    }

    /// Its values in words. Stored state holds them, so the wording must not change.
    pub fn describe(&self) -> String {
        let order = if self.is_ordered { ", in that order" } else { "" };
        let when = if self.when.is_empty() { "" } else { ", when " };
        format!("{}{order}{when}{}", self.describe_domain(), Condition::describe(&self.when))
    }

    fn describe_domain(&self) -> String {
        match &self.domain {
            Domain::Choices(values) => {
                let values: Vec<_> = values.iter().map(Value::to_string).collect();
                format!("one of {}", values.join(", "))
            }
            Domain::Range(Range { low, high, integer, log, step }) => format!(
                "{} from {low} to {high}{}{}",
                if *integer { "a whole number" } else { "a number" },
                if *log { " on a log scale" } else { "" },
                step.map(|step| format!(" in steps of {step}")).unwrap_or_default(),
            ),
        }
    }
}
