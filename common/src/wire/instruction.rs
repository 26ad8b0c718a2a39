//! What the coordinator tells a site to do.

use std::sync::Arc;

use super::answer::{decode_answer, encode_answer};
use super::prior::{decode_priors, encode_priors};
use super::v1::{self, next_response::Instruction as Wire};
use super::{WireError, present, require};
use crate::candidates::{Candidates, MAX_CANDIDATES};
use crate::protocol::{Batch, Instruction, Survey};
use crate::space::{Point, Space};
use crate::study::{Brief, MAX_BATCH};

/// Room for a sentence about each of the most sites that a study can have.
const MAX_WARNINGS: usize = 2048;
/// The longest warning that a site accepts.
pub const MAX_WARNING_BYTES: usize = 2000;

/// Warnings are printed at the site, so they must be plain text.
pub(super) fn check_warnings(warnings: &[String]) -> Result<(), WireError> {
    let plain = |text: &String| text.len() <= MAX_WARNING_BYTES && !text.contains(char::is_control);
    require(
        warnings.len() <= MAX_WARNINGS && warnings.iter().all(plain),
        "`warnings` are too many, too long or not printable",
    )
}

/// The point in its exact form, if it may be evaluated.
pub(super) fn inside(space: &Space, point: Point) -> Result<Point, WireError> {
    if let Some(reason) = space.objection(&point) {
        return Err(WireError(format!("a point is outside the study: {reason}")));
    }
    Ok(space.canonical(space.parameters().iter().zip(point).map(|(p, at)| p.snap(at)).collect()))
}

fn encode_batch(batch: Batch) -> v1::Assignment {
    let is_single = batch.single().is_some();
    let Batch { round, points, open_rounds } = batch;
    let point = points.first().map(|(_, point)| point.clone()).unwrap_or_default();
    let listed = points.into_iter().filter(|_| !is_single);
    let batch = listed.map(|(position, point)| v1::BatchPoint { position, point }).collect();
    v1::Assignment { round, point, batch, open_rounds }
}

impl Survey {
    /// The message for this survey.
    pub fn to_wire(&self, brief: &Brief) -> v1::Survey {
        let mut priors = encode_priors(&self.priors, brief);
        v1::Survey {
            round: self.round,
            candidates: self.candidates.points().concat(),
            prior: priors.pop_if(|_| brief.outcomes.is_empty()),
            priors,
            warnings: self.warnings.clone(),
        }
    }

    /// Checks a survey against the study that the site accepted.
    pub fn from_wire(survey: v1::Survey, brief: &Brief) -> Result<Self, WireError> {
        let space = &brief.space;
        let points = survey.candidates.chunks(space.dimensions());
        require((1..=MAX_CANDIDATES).contains(&points.len()), "too few or too many candidates")?;
        require(
            points.clone().all(|point| space.spans(point)),
            "a candidate is outside the study",
        )?;
        check_warnings(&survey.warnings)?;
        Ok(Self {
            round: survey.round,
            candidates: Arc::new(Candidates::new(space, points.map(<[f64]>::to_vec).collect())),
            priors: decode_priors(survey.prior.into_iter().chain(survey.priors).collect(), brief)?,
            warnings: survey.warnings,
        })
    }
}

impl Instruction {
    /// The message for this instruction.
    pub fn to_wire(self, brief: &Brief) -> v1::NextResponse {
        let instruction = match self {
            Self::Survey(survey) => Wire::Survey(survey.to_wire(brief)),
            Self::Evaluate(batch) => Wire::Assignment(encode_batch(batch)),
            Self::Wait { round, missing_sites } => Wire::Wait(v1::Wait { round, missing_sites }),
            Self::Done(answer) => Wire::Done(encode_answer(answer)),
        };
        v1::NextResponse { instruction: Some(instruction) }
    }

    /// Checks an instruction against the study that the site accepted.
    pub fn from_wire(response: v1::NextResponse, brief: &Brief) -> Result<Self, WireError> {
        Ok(match present(response.instruction, "instruction")? {
            Wire::Survey(survey) => Self::Survey(Survey::from_wire(survey, brief)?),
            Wire::Assignment(v1::Assignment { round, point, mut batch, open_rounds }) => {
                if batch.is_empty() {
                    batch.push(v1::BatchPoint { position: 0, point });
                }
                require(batch.len() <= MAX_BATCH, "`batch` is over the limit")?;
                let is_in_order = batch.is_sorted_by(|a, b| a.position < b.position);
                require(is_in_order, "`batch` is not in order of position")?;
                let checked = |entry: v1::BatchPoint| {
                    Ok((entry.position, inside(&brief.space, entry.point)?))
                };
                let points = batch.into_iter().map(checked).collect::<Result<_, WireError>>()?;
                Self::Evaluate(Batch { round, points, open_rounds })
            }
            Wire::Wait(v1::Wait { round, missing_sites }) => Self::Wait { round, missing_sites },
            Wire::Done(answer) => Self::Done(decode_answer(answer, brief)?),
        })
    }
}
