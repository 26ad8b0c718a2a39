//! The filter between a site's records and its model.
//!
//! The model accepts only [`Released`] values, and only this module can make one from a record.

mod flags;
mod laplace;

use std::fmt;

use cokg_common::space::{Change, Parameter, Point, Space};
use rand::Rng;
use serde::{Deserialize, Serialize};

pub use self::flags::NoiseFlags;
use crate::AgentError;
use crate::record::Record;

/// Results are rounded to this many steps of the declared range, so that noise is whole steps.
const STEPS: u64 = 1 << 20;
/// ε is rounded down to a multiple of one over this.
const EPSILON_STEPS: u64 = 1 << 20;

/// What a site lets its messages depend on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", tag = "mode")]
#[non_exhaustive]
pub enum Privacy {
    /// The exact records. The coordinator is trusted, since it can reconstruct them.
    #[default]
    Model,
    /// Records that were sanitised once.
    Noised(Noise),
}

/// How records are sanitised.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Noise {
    epsilon: f64,
    low: f64,
    high: f64,
    cell: f64,
}

impl Noise {
    /// Results are clipped to `low..=high` and made `epsilon`-differentially private. Private
    /// locations move to the centre of a cell that spans at least the share `cell` of each range.
    pub fn new(epsilon: f64, low: f64, high: f64, cell: f64) -> Result<Self, AgentError> {
        let fault = if !(0.001..=1e6).contains(&epsilon) {
            "--epsilon must be from 0.001 to 1e6"
        } else if !(high - low >= 1e-50 && low.abs().max(high.abs()) <= 1e50) {
            "--range needs LOW below HIGH, both within ±1e50"
        } else if !(1e-6..=1.0).contains(&cell) {
            "--cell is a share of each parameter's range, from 1e-6 to 1"
        } else {
            return Ok(Self { epsilon, low, high, cell });
        };
        Err(AgentError::Usage(fault.into()))
    }

    /// The variance that the noise adds to each result.
    fn variance(&self) -> f64 {
        2.0 * ((self.high - self.low) / self.epsilon).powi(2)
    }

    /// One sanitised result. Each call spends ε.
    #[doc(hidden)]
    pub fn sanitise(&self, value: f64, rng: &mut impl Rng) -> f64 {
        let width = self.high - self.low;
        let step = (((value - self.low) / width).clamp(0.0, 1.0) * STEPS as f64).round() as i64;
        let epsilon = (self.epsilon * EPSILON_STEPS as f64) as u64;
        let noised = step + laplace::sample(epsilon, EPSILON_STEPS * STEPS, rng);
        self.low + noised as f64 / STEPS as f64 * width
    }

    fn coarsen(&self, parameter: &Parameter, value: f64) -> f64 {
        if parameter.is_choice() {
            return value;
        }
        let cells = (1.0 / self.cell + 1e-9).floor();
        let cell = (parameter.feature(value) * cells).floor().clamp(0.0, cells - 1.0);
        parameter.at_feature((cell + 0.5) / cells)
    }
}

/// A record as the model may see it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Released {
    point: Point,
    value: f64,
}

impl Released {
    pub fn point(&self) -> &Point {
        &self.point
    }

    pub fn value(&self) -> f64 {
        self.value
    }

    /// Renames its location for a changed space that keeps every choice.
    pub fn carry_over(&mut self, change: &Change) {
        self.point = change.carry(&self.point).unwrap_or_default();
    }
}

impl Privacy {
    /// Gives a record its released form. It is stored, and never drawn again. A location that it
    /// already has stays: a second cell, on the grid of a changed space, would narrow it down.
    pub(crate) fn release(&self, record: &mut Record, space: &Space, rng: &mut impl Rng) {
        let earlier = record.released.take();
        record.released = record.outcome.0.map(|value| {
            let mut point = record.point.clone();
            let Self::Noised(noise) = self else { return Released { point, value } };
            if let Some(earlier) = earlier {
                point = earlier.point;
            } else if record.chosen_in.is_none() {
                for (value, parameter) in point.iter_mut().zip(space.parameters()) {
                    *value = noise.coarsen(parameter, *value);
                }
            }
            Released { point, value: noise.sanitise(value, rng) }
        });
    }

    pub(crate) fn added_variance(&self) -> f64 {
        match self {
            Self::Model => 0.0,
            Self::Noised(noise) => noise.variance(),
        }
    }
}

impl fmt::Display for Privacy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Model => formatter.write_str("model"),
            Self::Noised(Noise { epsilon, low, high, cell }) => {
                write!(formatter, "noised (epsilon {epsilon}, range {low} to {high}, cell {cell})")
            }
        }
    }
}
