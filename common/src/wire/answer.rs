//! The answer, in the objective's own units and sign.

use super::instruction::{check_warnings, inside};
use super::{WireError, numbers, require, v1};
use crate::answer::{Answer, FrontPoint, Prediction};
use crate::outcome::MAX_FRONT;
use crate::study::Brief;

fn encode_predictions(all: Vec<Prediction>) -> Vec<v1::Prediction> {
    let encode = |Prediction { name, predicted, predicted_sd }| v1::Prediction {
        name,
        predicted,
        predicted_sd,
    };
    all.into_iter().map(encode).collect()
}

pub(super) fn encode_answer(answer: Answer) -> v1::Answer {
    let member = |FrontPoint { point, outcomes, chance }| v1::FrontPoint {
        point,
        outcomes: encode_predictions(outcomes),
        chance,
    };
    v1::Answer {
        point: answer.point,
        predicted: answer.predicted,
        predicted_sd: answer.predicted_sd,
        rounds: answer.rounds,
        evaluated: answer.evaluated,
        warnings: answer.warnings,
        outcomes: encode_predictions(answer.outcomes),
        chance: answer.chance,
        front: answer.front.into_iter().flatten().map(member).collect(),
        own: answer.own.map(|own| Box::new(encode_answer(*own))),
    }
}

fn decode_predictions(
    all: Vec<v1::Prediction>,
    brief: &Brief,
) -> Result<Vec<Prediction>, WireError> {
    let mut names = brief.outcomes.iter().map(|outcome| &outcome.name);
    let decode = |v1::Prediction { name, predicted, predicted_sd }| {
        require(names.any(|known| *known == name), "`outcomes` are not the study's, in its order")?;
        numbers("predicted", &[predicted, predicted_sd], 2, f64::MAX)?;
        Ok(Prediction { name, predicted, predicted_sd })
    };
    all.into_iter().map(decode).collect()
}

fn decode_chance(chance: Option<f64>) -> Result<Option<f64>, WireError> {
    require(chance.is_none_or(|at| (0.0..=1.0).contains(&at)), "`chance` must be from 0 to 1")?;
    Ok(chance)
}

pub(super) fn decode_answer(answer: v1::Answer, brief: &Brief) -> Result<Answer, WireError> {
    check_warnings(&answer.warnings)?;
    numbers("predicted", &[answer.predicted, answer.predicted_sd], 2, f64::MAX)?;
    require(answer.front.len() <= MAX_FRONT, "`front` is over the limit")?;
    require(answer.own.iter().all(|own| own.own.is_none()), "`own` has an `own` itself")?;
    let member = |v1::FrontPoint { point, outcomes, chance }| {
        let (point, chance) = (inside(&brief.space, point)?, decode_chance(chance)?);
        Ok(FrontPoint { point, outcomes: decode_predictions(outcomes, brief)?, chance })
    };
    let front = answer.front.into_iter().map(member).collect::<Result<_, WireError>>()?;
    Ok(Answer {
        point: inside(&brief.space, answer.point)?,
        predicted: answer.predicted,
        predicted_sd: answer.predicted_sd,
        rounds: answer.rounds,
        evaluated: answer.evaluated,
        warnings: answer.warnings,
        outcomes: decode_predictions(answer.outcomes, brief)?,
        chance: decode_chance(answer.chance)?,
        front: brief.has_several_goals().then_some(front),
        own: answer.own.map(|own| decode_answer(*own, brief).map(Box::new)).transpose()?,
        sites: Default::default(),
    })
}
