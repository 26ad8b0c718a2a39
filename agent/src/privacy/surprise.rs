//! The `surprise` mode: randomised response over the bins of a prediction.

use cokg_common::wording::EXPECT;
use cokg_model::Response;
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use super::check_terms;
use super::response::Lottery;
use crate::AgentError;

/// How the surprise in each reading is released.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Surprise {
    pub(super) epsilon: f64,
    pub(super) low: f64,
    pub(super) high: f64,
    pub(super) cell: f64,
}

impl Surprise {
    /// Each result is `epsilon`-differentially private, whatever its size. `low..=high` is a first
    /// guess at the results, and clips nothing. Private locations move to the centre of a cell that
    /// spans at least the share `cell` of each range.
    pub fn new(epsilon: f64, low: f64, high: f64, cell: f64) -> Result<Self, AgentError> {
        check_terms(epsilon, (EXPECT, low, high), cell)?;
        Ok(Self { epsilon, low, high, cell })
    }

    pub(crate) fn with_epsilon(self, epsilon: f64) -> Self {
        Self { epsilon, ..self }
    }

    pub(crate) fn response(&self) -> Response {
        Response::new(self.epsilon)
    }

    /// The position of the bin to release, among those that increasing `edges` part. This is the
    /// one use that the mode makes of a reading. Each call spends ε.
    #[doc(hidden)]
    pub fn respond(&self, reading: f64, edges: &[f64], rng: &mut impl Rng) -> usize {
        let lottery = Lottery::new(self.epsilon, edges);
        lottery.bin(reading, rng.random_range(0..lottery.tickets()))
    }
}
