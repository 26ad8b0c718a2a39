//! From a plan's recommendation to the answer, in the user's sign.

use cokg_common::pareto::covers;
use cokg_common::protocol::{Answer, FrontPoint, Prediction};
use cokg_common::study::{Brief, NamedOutcome};
use cokg_planner::Recommendation;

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

/// Whether an `earlier` answer is a better one than `now`: it meets the limits, and neither `now` nor any
/// point of its front is predicted to be as good in every goal.
pub(super) fn is_better(earlier: &Answer, now: &Answer, brief: &Brief) -> bool {
    let score = |outcome: &NamedOutcome, predictions: &[Prediction], unnamed: f64| {
        let named = predictions.iter().find(|at| at.name == outcome.name).map(|at| at.predicted);
        let predicted = if brief.outcomes.is_empty() { Some(unnamed) } else { named };
        outcome.aim.map(|aim| predicted.map_or(f64::NEG_INFINITY, |value| aim.score(value)))
    };
    let scores = |predictions: &[Prediction], unnamed: f64| -> Vec<f64> {
        brief.outcomes_or_value().iter().filter_map(|at| score(at, predictions, unnamed)).collect()
    };
    let own = scores(&earlier.outcomes, earlier.predicted);
    let front = now.front.iter().flatten().map(|member| (&member.point, &member.outcomes));
    let mut rivals = front.chain([(&now.point, &now.outcomes)]).filter(|_| now.is_feasible());
    earlier.is_feasible()
        && !rivals
            .any(|(point, at)| *point == earlier.point || covers(&scores(at, now.predicted), &own))
}
