//! Observations. They have no protobuf form, and `Debug` shows nothing of them.

use std::fmt;

use cokg_common::space::Point;
use cokg_common::study::MAX_OUTCOMES;
use cokg_common::table::{Ending, Reading};
use cokg_common::text::exact;

use crate::privacy::Released;

/// How an evaluation ended: its result, or one for each of the study's named outcomes.
#[derive(Clone, Copy, PartialEq)]
pub struct Outcome {
    pub(crate) readings: [Option<Reading>; MAX_OUTCOMES],
}

impl Outcome {
    /// There is no result.
    pub const FAILED: Self = Self { readings: [None; MAX_OUTCOMES] };

    /// A reading; one that is not finite is a failure.
    pub fn value(value: f64) -> Self {
        Self::values([value])
    }

    /// A reading of each named outcome, in the study's order. One that is not finite is lacking,
    /// and if all are, the evaluation has failed.
    pub fn values(values: impl IntoIterator<Item = f64>) -> Self {
        Self::of(values.into_iter().map(|value| Some(Reading { value, sd: None })))
    }

    /// The same reading with an error of its own, beside the noise that all readings have. A
    /// standard deviation that is negative or not finite is left out.
    pub fn with_sd(self, sd: f64) -> Self {
        self.with_sd_of(0, sd)
    }

    /// The same for the named outcome at this position.
    pub fn with_sd_of(mut self, position: usize, sd: f64) -> Self {
        if let Some(Some(reading)) = self.readings.get_mut(position) {
            reading.sd = Some(sd);
        }
        Self::of(self.readings)
    }

    /// The result of the outcome at this position, if there is one.
    pub fn get(&self, position: usize) -> Option<f64> {
        Some(self.readings.get(position)?.as_ref()?.value)
    }

    /// The standard deviation that was stated for that.
    pub fn sd(&self, position: usize) -> Option<f64> {
        self.readings.get(position)?.as_ref()?.sd
    }

    /// Whether there is no result at all.
    pub fn has_failed(&self) -> bool {
        *self == Self::FAILED
    }

    /// From readings, as far as they are sound.
    #[doc(hidden)]
    pub fn of(readings: impl IntoIterator<Item = Option<Reading>>) -> Self {
        let sound = |Reading { value, sd }| {
            let sd = sd.filter(|sd: &f64| sd.is_finite() && *sd >= 0.0);
            value.is_finite().then_some(Reading { value, sd })
        };
        let mut readings = readings.into_iter();
        Self { readings: std::array::from_fn(|_| readings.next()?.and_then(sound)) }
    }

    /// An outcome's result with every digit, and any error of its own.
    pub(crate) fn in_words(&self, position: usize) -> Option<String> {
        let sd = self.sd(position).map(|sd| format!(" ± {}", exact(sd))).unwrap_or_default();
        Some(exact(self.get(position)?) + &sd)
    }

    /// Each result, up to the last that there is.
    pub(crate) fn listed(&self) -> Vec<Option<f64>> {
        let count = self.readings.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        (0..count).map(|position| self.get(position)).collect()
    }

    /// What this becomes once a row's `endings` are told. They leave a blank outcome as it is.
    pub(crate) fn told(mut self, endings: &[Ending]) -> Self {
        for (reading, ending) in self.readings.iter_mut().zip(endings) {
            if !matches!(ending, Ending::Blank | Ending::Dropped) {
                *reading = ending.reading();
            }
        }
        Self::of(self.readings)
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Outcome(redacted)")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Warmup,
    Assigned,
    Imported,
}

impl Origin {
    pub const ALL: [Self; 3] = [Self::Warmup, Self::Assigned, Self::Imported];

    pub fn name(self) -> &'static str {
        match self {
            Self::Warmup => "warm-up",
            Self::Assigned => "assigned",
            Self::Imported => "imported",
        }
    }
}

#[derive(Clone)]
pub(crate) struct Record {
    /// Its task's; `None` for an imported one.
    pub id: Option<u32>,
    pub origin: Origin,
    /// The round in which the coordinator chose exactly this point; `None` for a private one.
    pub chosen_in: Option<u32>,
    pub point: Point,
    pub outcome: Outcome,
    /// What each outcome's model is given; `None` where there is no result, or it is withheld. It is
    /// empty until the record has passed the filter.
    pub released: Vec<Option<Released>>,
}

impl Record {
    pub fn released(&self, outcome: usize) -> Option<&Released> {
        self.released.get(outcome)?.as_ref()
    }

    /// Those of all outcomes.
    pub fn releases(&self) -> impl Iterator<Item = &Released> {
        self.released.iter().flatten()
    }

    /// Whether it has a result for an outcome, and that is kept from the model.
    pub fn withholds(&self, outcome: usize) -> bool {
        self.outcome.get(outcome).is_some() && self.released(outcome).is_none()
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Record({}, redacted)", self.origin.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_output_holds_no_digit() {
        let outcome = Outcome::value(7.25);
        let (origin, point) = (Origin::Warmup, vec![0.125]);
        let record =
            Record { id: Some(3), origin, chosen_in: None, point, outcome, released: Vec::new() };
        assert!(!format!("{record:?} {outcome:?}").contains(char::is_numeric));
    }
}
