//! A round of a study with several outcomes, a target or limits.
//!
//! Each outcome is modelled on its own, as a study's only one would be. `models` joins those,
//! `search` finds points that may extend the front, `batch` picks among them, and `answer` gives
//! the front and the choice from it.

mod answer;
mod batch;
mod models;
mod search;

use cokg_math::linalg::top;
use cokg_math::method::{CandidateRule, Strategy};
use cokg_math::outcome::{Aim, NamedOutcome};
use cokg_math::pareto::covers;
use cokg_math::random::Generator;
use cokg_math::space::Point;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use tracing::debug_span;

pub(super) use self::answer::best_of_all;
use self::models::Models;
use super::knowledge::Knowledge;
use super::{NextSurvey, Plan, Round, rounding, survey};
use crate::central::Emphasis;

pub(super) fn plan(round: &Round, mut rng: Generator) -> Plan {
    let rounds: Vec<(Round, u64)> = (round.reports_by_outcome())
        .map(|reports| Round {
            reports: reports.to_vec(),
            further_reports: Vec::new(),
            ..round.clone()
        })
        .map(|round| (round, rng.random()))
        .collect();
    let knowledge: Vec<Knowledge> = (rounds.par_iter())
        .map(|(round, seed)| Knowledge::new(round, &mut Generator::seed_from_u64(*seed)))
        .collect();
    let models = Models::new(&knowledge);
    let undominated = models.undominated();
    let search =
        debug_span!("candidates").in_scope(|| search::search(&models, &undominated, &mut rng));
    let answer = debug_span!("answer").in_scope(|| answer::recommend(&models, &search.options));
    let mut points = batch::choose(&models, &search, undominated, &answer, &mut rng);
    rounding::round_for_people(models.first(), &mut points);

    let candidates = match round.method.candidates {
        CandidateRule::Adaptive(count) => {
            let leaders = |count: usize| {
                let promising =
                    search.promising(count).into_iter().map(|at| search.points()[at].clone());
                [answer.point.clone()].into_iter().chain(promising).collect()
            };
            let earlier = best_first(&models);
            Some(survey::candidates(models.first(), &earlier, &points, count, leaders, &mut rng))
        }
        _ => None,
    };
    let emphases = round.method.outcomes.iter().zip(models.front_ranges()).map(emphasis);
    let priors = knowledge.iter().zip(emphases).map(|(own, at)| survey::prior(own, at)).collect();
    let surveys = vec![NextSurvey { candidates, priors }];
    let findings = knowledge.into_iter().map(Knowledge::into_finding).collect();
    Plan { answer, points, surveys, findings, evaluated: Vec::new() }
}

/// Which results of an outcome matter most, given its range along the front.
fn emphasis((outcome, range): (&NamedOutcome, f64)) -> Emphasis {
    let pivot = match (outcome.aim, outcome.at_least, outcome.at_most) {
        (Some(Aim::Target(target)), ..) => target,
        (None, Some(low), Some(high)) => f64::midpoint(low, high),
        (None, Some(limit), None) | (None, None, Some(limit)) => limit,
        _ => return Emphasis::Best { range },
    };
    Emphasis::Around(outcome.direction().sign() * pivot + 0.0)
}

/// The points that were assigned and have results: those that meet the limits by how few others
/// dominate them, and then the rest by their chance of meeting them.
fn best_first(models: &Models) -> Vec<Point> {
    let round = models.round();
    let earlier: Vec<Point> = match round.method.strategy {
        Strategy::Independent => {
            models.evaluated.iter().map(|at| round.candidates().points()[*at].clone()).collect()
        }
        _ => round.outcomes.succeeded().to_vec(),
    };
    let moments = models.predict(&earlier);
    let scores: Vec<Option<Vec<f64>>> =
        moments.iter().map(|at| models.scores_if_likely(at)).collect();
    let merit = |position: usize| match &scores[position] {
        Some(own) => -(scores.iter().flatten().filter(|other| covers(other, own)).count() as f64),
        None => models.log_chance(&moments[position]) - earlier.len() as f64,
    };
    let merits: Vec<f64> = (0..earlier.len()).map(merit).collect();
    top(&merits, merits.len()).into_iter().map(|at| earlier[at].clone()).collect()
}
