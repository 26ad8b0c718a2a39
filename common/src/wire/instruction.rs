//! What the coordinator tells a site to do.

use std::sync::Arc;

use super::v1::{self, next_response::Instruction as Wire};
use super::{WireError, length_scales, numbers, present, require, variance};
use crate::candidates::{Candidates, MAX_CANDIDATES};
use crate::prior::{SharedPrior, Variances};
use crate::protocol::{Answer, Assignment, Instruction, Survey};
use crate::space::{Point, Space};

impl From<&Survey> for v1::Survey {
    fn from(survey: &Survey) -> Self {
        let prior = survey.prior.as_ref().map(|prior| v1::SharedPrior {
            length_scales: prior.length_scales.clone(),
            variance: prior.variances.map(|variances| variances.signal),
            noise_variance: prior.variances.map(|variances| variances.noise),
        });
        Self { round: survey.round, candidates: survey.candidates.points().concat(), prior }
    }
}

impl Survey {
    /// Checks a survey against the space that the site accepted.
    pub fn from_wire(survey: v1::Survey, space: &Space) -> Result<Self, WireError> {
        let points = survey.candidates.chunks(space.dimensions());
        require((1..=MAX_CANDIDATES).contains(&points.len()), "too few or too many candidates")?;
        require(
            points.clone().all(|point| space.spans(point)),
            "a candidate is outside the study",
        )?;
        let prior = survey.prior.map(|prior| {
            length_scales(&prior.length_scales, space.dimensions())?;
            let variances = prior.variance.zip(prior.noise_variance).map(|(signal, noise)| {
                let (signal, noise) =
                    (variance("variance", signal)?, variance("noise_variance", noise)?);
                Ok::<_, WireError>(Variances { signal, noise })
            });
            let variances = variances.transpose()?;
            Ok::<_, WireError>(SharedPrior { length_scales: prior.length_scales, variances })
        });
        let candidates = Arc::new(Candidates::new(space, points.map(<[f64]>::to_vec).collect()));
        Ok(Self { round: survey.round, candidates, prior: prior.transpose()? })
    }
}

impl From<Instruction> for v1::NextResponse {
    fn from(instruction: Instruction) -> Self {
        let instruction = match instruction {
            Instruction::Survey(survey) => Wire::Survey((&survey).into()),
            Instruction::Evaluate(Assignment { round, point }) => {
                Wire::Assignment(v1::Assignment { round, point })
            }
            Instruction::Wait { round, missing_sites } => {
                Wire::Wait(v1::Wait { round, missing_sites })
            }
            Instruction::Done(Answer { point, predicted, predicted_sd, rounds }) => {
                Wire::Done(v1::Answer { point, predicted, predicted_sd, rounds })
            }
        };
        Self { instruction: Some(instruction) }
    }
}

impl Instruction {
    /// Checks an instruction against the space that the site accepted.
    pub fn from_wire(response: v1::NextResponse, space: &Space) -> Result<Self, WireError> {
        let inside = |point: Point| match space.objection(&point) {
            Some(reason) => Err(WireError(format!("a point is outside the study: {reason}"))),
            None => {
                Ok(space.parameters().iter().zip(point).map(|(p, value)| p.snap(value)).collect())
            }
        };
        Ok(match present(response.instruction, "instruction")? {
            Wire::Survey(survey) => Self::Survey(Survey::from_wire(survey, space)?),
            Wire::Assignment(v1::Assignment { round, point }) => {
                Self::Evaluate(Assignment { round, point: inside(point)? })
            }
            Wire::Wait(v1::Wait { round, missing_sites }) => Self::Wait { round, missing_sites },
            Wire::Done(v1::Answer { point, predicted, predicted_sd, rounds }) => {
                numbers("predicted", &[predicted, predicted_sd], 2, f64::MAX)?;
                Self::Done(Answer { point: inside(point)?, predicted, predicted_sd, rounds })
            }
        })
    }
}
