//! The `noised` mode: Laplace noise that is scaled to a fixed range.

use cokg_common::wording::RANGE;
use rand::Rng;
use serde::{Deserialize, Serialize};

use super::{check_terms, laplace};
use crate::AgentError;

/// Results are rounded to this many steps of the declared range, so that noise is whole steps.
const STEPS: u64 = 1 << 20;
/// ε is rounded down to a multiple of one over this.
const EPSILON_STEPS: u64 = 1 << 20;

/// How records are sanitised.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Noise {
    pub(super) epsilon: f64,
    pub(super) low: f64,
    pub(super) high: f64,
    pub(super) cell: f64,
}

impl Noise {
    /// Results are clipped to `low..=high` and made `epsilon`-differentially private. Private
    /// locations move to the centre of a cell that spans at least the share `cell` of each range.
    pub fn new(epsilon: f64, low: f64, high: f64, cell: f64) -> Result<Self, AgentError> {
        check_terms(epsilon, (RANGE, low, high), cell)?;
        Ok(Self { epsilon, low, high, cell })
    }

    /// The variance that the noise adds to each result.
    pub(super) fn variance(&self) -> f64 {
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
}
