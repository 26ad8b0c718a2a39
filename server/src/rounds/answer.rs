//! From a plan's recommendation to the answer, in the user's sign.

use cokg_common::protocol::{Answer, FrontPoint, Prediction};
use cokg_common::study::{Brief, NamedOutcome};

use crate::planning::Recommendation;

fn predictions(best: &Recommendation, brief: &Brief) -> Vec<Prediction> {
    let prediction = |(outcome, known): (&NamedOutcome, &Option<(f64, f64)>)| {
        let (predicted, sd) = (*known)?;
        Some(Prediction::new(&outcome.name, outcome.direction().sign() * predicted + 0.0, sd))
    };
    brief.outcomes.iter().zip(&best.outcomes).filter_map(prediction).collect()
}

/// The answer after this many rounds, without its warnings.
pub fn answer_of(best: &Recommendation, brief: &Brief, rounds: u32) -> Answer {
    let predicted = brief.goal.sign() * best.predicted + 0.0;
    let mut answer = Answer::new(best.point.clone(), predicted, best.predicted_sd, rounds);
    (answer.evaluated, answer.chance) = (Some(best.evaluated), best.chance);
    answer.outcomes = predictions(best, brief);
    let member =
        |at: &Recommendation| FrontPoint::new(at.point.clone(), predictions(at, brief), at.chance);
    answer.front = brief.has_several_goals().then(|| best.front.iter().map(member).collect());
    answer
}
