//! What a site tells the coordinator. On the wire it has the objective's own sign.

use super::v1::{self, posterior::Covariance as Wire};
use super::{MAX_DENSE, WireError, length_scales, numbers, present, require, variance};
use crate::correlation::JITTER;
use crate::kernel::Kernel;
use crate::linalg::{Cholesky, Matrix, Vector};
use crate::posterior::{Covariance, MAX_RANK, Posterior, PriorUpdate};
use crate::prior::Evidence;
use crate::protocol::Survey;
use crate::study::{Brief, Goal};

/// Limits that keep every product and sum at the coordinator finite.
const LARGEST_VALUE: f64 = 1e75;
const LARGEST_SQUARE: f64 = 1e150;
/// A low-rank covariance on more candidates is checked on this many, evenly spaced.
const CHECKED_CANDIDATES: usize = 512;

fn signed(values: &[f64], goal: Goal) -> Vec<f64> {
    values.iter().map(|value| goal.sign() * value).collect()
}

impl Posterior {
    /// The message for this posterior.
    pub fn to_wire(&self, goal: Goal) -> v1::Posterior {
        let covariance = match &self.covariance {
            Covariance::Dense(matrix) => {
                Wire::Dense(v1::DenseCovariance { entries: matrix.as_slice().to_vec() })
            }
            Covariance::Update(update) => Wire::Update(v1::PriorUpdate {
                prior_mean: goal.sign() * update.prior_mean,
                prior_variance: update.kernel.variance,
                length_scales: update.kernel.length_scales.clone(),
                explained: update.explained.as_slice().to_vec(),
                mean_weights: signed(&update.mean_weights, goal),
                shift_weights: update.shift_weights.clone(),
            }),
        };
        v1::Posterior {
            mean: signed(&self.mean, goal),
            noise_variance: self.noise_variance,
            records: self.records,
            covariance: Some(covariance),
            evidence: self.evidence.as_ref().map(|evidence| v1::PriorEvidence {
                at: evidence.at.as_slice().to_vec(),
                gradient: evidence.gradient.as_slice().to_vec(),
                information: evidence.information.as_slice().to_vec(),
            }),
        }
    }

    /// Checks a message against the survey that it answers.
    pub fn from_wire(
        message: v1::Posterior,
        brief: &Brief,
        survey: &Survey,
    ) -> Result<Self, WireError> {
        let size = survey.candidates.count();
        numbers("mean", &message.mean, size, LARGEST_VALUE)?;
        require(
            (0.0..=LARGEST_SQUARE).contains(&message.noise_variance),
            "`noise_variance` must be from 0 to 1e150",
        )?;
        let covariance = match present(message.covariance, "covariance")? {
            Wire::Dense(dense) => {
                require(size <= MAX_DENSE, "over 1,024 candidates need the `update` form")?;
                numbers("entries", &dense.entries, size * size, LARGEST_SQUARE)?;
                let matrix = Matrix::from_vec(size, size, dense.entries);
                Covariance::Dense(symmetric_semidefinite("the covariance", matrix)?)
            }
            Wire::Update(update) => decode_update(update, brief, survey)?,
        };
        let evidence = message.evidence.map(|e| decode_evidence(e, brief.space.dimensions() + 2));
        Ok(Self {
            mean: signed(&message.mean, brief.goal),
            covariance,
            noise_variance: message.noise_variance,
            records: message.records,
            evidence: evidence.transpose()?,
        })
    }
}

fn indefinite(what: &str) -> String {
    format!("{what} is not positive semi-definite")
}

/// Allows for the rounding of a sender that works in single precision.
fn symmetric_semidefinite(what: &str, matrix: Matrix) -> Result<Matrix, WireError> {
    let slack = (1e-5 * matrix.amax()).max(1e-300);
    let transpose = matrix.transpose();
    require((&matrix - &transpose).amax() <= slack, &format!("{what} is not symmetric"))?;
    let matrix = (matrix + transpose) / 2.0;
    require(Cholesky::new(matrix.clone(), slack).is_some(), &indefinite(what))?;
    Ok(matrix)
}

fn decode_update(
    update: v1::PriorUpdate,
    brief: &Brief,
    survey: &Survey,
) -> Result<Covariance, WireError> {
    let (size, rank) = (survey.candidates.count(), update.mean_weights.len());
    require(rank <= MAX_RANK.min(size), "`explained` has more columns than 512, or than rows")?;
    numbers("prior_mean", &[update.prior_mean], 1, LARGEST_VALUE)?;
    let variance = variance("prior_variance", update.prior_variance)?;
    numbers("explained", &update.explained, size * rank, LARGEST_VALUE)?;
    numbers("mean_weights", &update.mean_weights, rank, 1e30)?;
    numbers("shift_weights", &update.shift_weights, rank, 1e30 / variance.sqrt())?;
    length_scales(&update.length_scales, brief.space.dimensions())?;
    require(
        survey.prior.as_ref().is_none_or(|prior| prior.length_scales == update.length_scales),
        "`length_scales` must be those of the survey's shared prior",
    )?;
    let covariance = Covariance::Update(Box::new(PriorUpdate {
        candidates: survey.candidates.clone(),
        kernel: Kernel { family: brief.kernel, length_scales: update.length_scales, variance },
        prior_mean: brief.goal.sign() * update.prior_mean,
        explained: Matrix::from_vec(size, rank, update.explained),
        mean_weights: signed(&update.mean_weights, brief.goal),
        shift_weights: update.shift_weights,
    }));
    let (slack, checked) = (JITTER * variance, size.min(CHECKED_CANDIDATES));
    let subset: Vec<usize> = (0..checked).map(|index| index * size / checked).collect();
    let semidefinite = covariance.variances().iter().all(|variance| *variance >= -slack)
        && covariance.update().and_then(|update| update.whitened(&subset)).is_some();
    require(semidefinite, &indefinite("the covariance"))?;
    Ok(covariance)
}

fn decode_evidence(evidence: v1::PriorEvidence, size: usize) -> Result<Evidence, WireError> {
    numbers("at", &evidence.at, size, 400.0)?;
    numbers("gradient", &evidence.gradient, size, 1e30)?;
    numbers("information", &evidence.information, size * size, 1e30)?;
    let information = Matrix::from_vec(size, size, evidence.information);
    Ok(Evidence {
        at: Vector::from_vec(evidence.at),
        gradient: Vector::from_vec(evidence.gradient),
        information: symmetric_semidefinite("`information`", information)?,
    })
}
