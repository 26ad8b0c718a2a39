//! The filter between a site's records and its model.
//!
//! The model accepts only [`Released`] values, and only this module can make one from a record.
//! `noise` and `surprise` are the two mechanisms, and `laplace` and `response` their samplers.
//! `shares` divides ε among the outcomes, `filter` applies a mechanism to one, and
//! `spending` adds up the ε of each location.

mod filter;
mod flags;
mod laplace;
mod noise;
mod released;
mod response;
mod shares;
mod spending;
mod surprise;

use std::fmt;

use cokg_common::wording::{CELL, EPSILON};
use serde::{Deserialize, Serialize};

pub(crate) use self::filter::Filter;
pub use self::flags::{LastingPrivacy, NamedRange, NoiseFlags, PrivacyFlags};
pub use self::noise::Noise;
pub(crate) use self::released::{Released, Releases, Setting};
pub use self::shares::Ranges;
pub use self::spending::Spent;
pub(crate) use self::spending::{Place, Spending, Superseded};
pub use self::surprise::Surprise;
use crate::AgentError;

/// What a site lets its messages depend on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", tag = "mode")]
#[non_exhaustive]
pub enum Privacy {
    /// The exact records. The coordinator is trusted, since it can reconstruct them.
    #[default]
    Model,
    /// Records that were sanitised once, by noise that is scaled to a fixed range.
    Noised(Noise),
    /// For each record, one bin of its prediction, which may be false.
    Surprise(Surprise),
}

impl Privacy {
    /// What one release spends, unless it is exact.
    pub fn epsilon(&self) -> Option<f64> {
        match self {
            Self::Model => None,
            Self::Noised(Noise { epsilon, .. }) | Self::Surprise(Surprise { epsilon, .. }) => {
                Some(*epsilon)
            }
        }
    }

    /// The least share of each range that a private location's cell spans.
    fn cell(&self) -> Option<f64> {
        match self {
            Self::Model => None,
            Self::Noised(Noise { cell, .. }) | Self::Surprise(Surprise { cell, .. }) => Some(*cell),
        }
    }

    /// The variance that it adds to every result alike.
    pub(crate) fn added_variance(&self) -> f64 {
        if let Self::Noised(noise) = self { noise.variance() } else { 0.0 }
    }
}

/// `range` has what a message calls it.
fn check_terms(
    epsilon: f64,
    range: (impl fmt::Display, f64, f64),
    cell: f64,
) -> Result<(), AgentError> {
    let (flag, low, high) = range;
    let fault = if !(0.001..=1e6).contains(&epsilon) {
        format!("{EPSILON} must be from 0.001 to 1e6")
    } else if !(high - low >= 1e-50 && low.abs().max(high.abs()) <= 1e50) {
        format!("{flag} needs LOW below HIGH, both within ±1e50")
    } else if !(1e-6..=1.0).contains(&cell) {
        format!("{CELL} is a share of each parameter's range, from 1e-6 to 1")
    } else {
        return Ok(());
    };
    Err(AgentError::Usage(fault))
}

impl fmt::Display for Privacy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Model => out.write_str("model"),
            Self::Noised(Noise { epsilon, low, high, cell }) => {
                write!(out, "noised (epsilon {epsilon}, range {low} to {high}, cell {cell})")
            }
            Self::Surprise(Surprise { epsilon, low, high, cell }) => {
                write!(out, "surprise (epsilon {epsilon}, expect {low} to {high}, cell {cell})")
            }
        }
    }
}
