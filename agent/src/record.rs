//! Observations. They have no protobuf form, and `Debug` shows nothing of them.

use std::fmt;

use cokg_common::space::Point;

use crate::privacy::Released;

/// How an evaluation ended.
#[derive(Clone, Copy, PartialEq)]
pub struct Outcome(pub(crate) Option<f64>);

impl Outcome {
    /// There is no result.
    pub const FAILED: Self = Self(None);

    /// A reading; one that is not finite is a failure.
    pub fn value(value: f64) -> Self {
        Self(value.is_finite().then_some(value))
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
    /// What the model is given; `None` for a failure.
    pub released: Option<Released>,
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
            Record { id: Some(3), origin, chosen_in: None, point, outcome, released: None };
        assert!(!format!("{record:?} {outcome:?}").contains(char::is_numeric));
    }
}
