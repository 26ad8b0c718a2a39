//! What is particular to choices: their values, any order among them, and the numbers they stand for.

use serde_json::Value;

use super::{Domain, Parameter, SpaceError};
use crate::linalg::argmax;

const MAX_CHOICES: usize = 1000;
/// Constraints add up no number beyond this.
const LARGEST_AMOUNT: f64 = 1e100;

pub(super) fn choice_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

pub(super) fn check_choices(values: &[Value]) -> Result<(), String> {
    if values.is_empty() || values.len() > MAX_CHOICES {
        return Err(format!("a choice needs 1 to {MAX_CHOICES} entries in `values`"));
    }
    let mut seen = std::collections::HashSet::new();
    for value in values {
        if !(value.is_string() || value.is_number() || value.is_boolean()) {
            return Err(format!(
                "the value {value} must be a string, a finite number or a boolean"
            ));
        }
        if !seen.insert(choice_text(value)) {
            return Err(format!("the value {value} is listed twice; remove one"));
        }
    }
    Ok(())
}

impl Parameter {
    /// Makes the values of a choice follow each other as they are listed, evenly spaced.
    #[doc(hidden)]
    pub fn in_order(self) -> Result<Self, SpaceError> {
        let Domain::Choices(values) = &self.domain else {
            let reason = "only a choice takes `ordered`; remove it".into();
            return Err(SpaceError::Parameter { name: self.name, reason });
        };
        let number = |value: &Value| value.as_f64().filter(|n| n.abs() <= LARGEST_AMOUNT);
        let numbers = values.iter().map(number).collect::<Option<_>>().unwrap_or_default();
        Ok(Self { is_ordered: true, numbers, ..self })
    }

    /// Whether its values are listed, and held as their indices.
    pub fn is_choice(&self) -> bool {
        matches!(self.domain, Domain::Choices(_))
    }

    /// Whether it is a choice whose values have no order.
    pub fn is_unordered(&self) -> bool {
        self.is_choice() && !self.is_ordered
    }

    /// Whether its values are numbers that a constraint can add up.
    pub(super) fn has_amounts(&self) -> bool {
        !self.is_choice() || !self.numbers.is_empty()
    }

    /// The number that a value stands for.
    pub(super) fn amount(&self, value: f64) -> f64 {
        self.numbers.get(value as usize).copied().unwrap_or(value)
    }

    /// The least and the greatest number that its values stand for.
    pub(super) fn amount_bounds(&self) -> [f64; 2] {
        let (range, numbers) = (self.range(), self.numbers.iter().copied());
        let (least, greatest) = (numbers.clone().reduce(f64::min), numbers.reduce(f64::max));
        [least.unwrap_or(range.low), greatest.unwrap_or(range.high)]
    }

    /// The value that stands for the number closest to `amount`; `present`, if that is as close.
    pub(super) fn nearest_to(&self, amount: f64, present: f64) -> f64 {
        if self.numbers.is_empty() {
            self.snap(amount)
        } else if self.amount(present) == amount {
            present
        } else {
            argmax(self.numbers.iter().map(|number| -(number - amount).abs())) as f64
        }
    }

    /// The feature of a value that an ordered choice of numbers no longer lists. It is placed by its
    /// number, between two listed values or beyond an end.
    #[doc(hidden)]
    pub fn feature_of_retired(&self, value: &Value) -> Option<f64> {
        let (number, steps) = (value.as_f64()?, self.numbers.len().checked_sub(1)?);
        let share = |step: usize| {
            (number - self.numbers[step]) / (self.numbers[step + 1] - self.numbers[step])
        };
        let ends = [0, steps.checked_sub(1)?];
        let within = (0..steps).find(|step| (0.0..=1.0).contains(&share(*step)));
        let step = within.unwrap_or(ends[usize::from(share(0) > 0.0)]);
        Some((step as f64 + share(step)) / steps as f64)
    }
}
