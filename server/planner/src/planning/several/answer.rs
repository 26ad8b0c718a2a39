//! The front, the choice from it, and the chance that each of its points meets the limits.

use cokg_math::linalg::argmax;
use cokg_math::normal::SPAN_95;
use cokg_math::outcome::{MAX_FRONT, NamedOutcome, SURE, lead};
use cokg_math::pareto::{balanced, proper_front, spread_over};
use cokg_math::text::round_to_place;

use super::models::{Models, Moments};
use crate::acquisition::Scale;
use crate::planning::Recommendation;
use crate::planning::answer::{caution, mean_squared_errors, stated};
use crate::planning::options::Options;

/// Without noise, the predictions along a front would be the sites' results. So they are stated
/// no more finely than this share of their range.
const FRONT_RESOLUTION: f64 = 1e-3;
/// The chance of meeting the limits of an outcome that nobody has measured.
const NO_EVIDENCE: f64 = 0.5;
/// The standard deviation of the prediction for such an outcome.
const UNKNOWN_SD: f64 = 1e60;
/// Chances below this are all as good as none, and the points rank by how far they miss.
const HOPELESS: f64 = 1e-3;

/// A point that could be the answer.
struct Entry {
    scores: Vec<f64>,
    chance: f64,
    /// How far it lies beyond the limits, as a share of how much the outcomes vary.
    excess: f64,
}

/// The position of the answer, and those of the front, from the best in the first goal to the worst.
/// If no entry surely meets the limits, the answer is the likeliest and there is no front.
fn select(entries: &[Entry]) -> (usize, Vec<usize>) {
    let sure: Vec<usize> = (0..entries.len()).filter(|at| entries[*at].chance >= SURE).collect();
    if sure.is_empty() || entries[0].scores.is_empty() {
        let merit = |at: &Entry| if at.chance >= HOPELESS { at.chance } else { -at.excess };
        return (argmax(entries.iter().map(merit)), Vec::new());
    }
    let scores: Vec<Vec<f64>> = sure.iter().map(|at| entries[*at].scores.clone()).collect();
    let members: Vec<usize> =
        proper_front(&scores, FRONT_RESOLUTION).into_iter().map(|at| sure[at]).collect();
    let scores: Vec<Vec<f64>> = members.iter().map(|at| entries[*at].scores.clone()).collect();
    let choice = balanced(&scores);
    let mut kept = spread_over(&scores, choice, MAX_FRONT);
    kept.sort_by(|a, b| scores[*b][0].total_cmp(&scores[*a][0]));
    (members[choice], kept.into_iter().map(|at| members[at]).collect())
}

fn range(values: impl Iterator<Item = f64> + Clone) -> f64 {
    values.clone().reduce(f64::max).unwrap_or(0.0) - values.reduce(f64::min).unwrap_or(0.0)
}

/// The options that could be the answer: those that were evaluated, and those that every outcome's
/// model knows well enough.
fn eligible(models: &Models, options: &[Options]) -> Vec<usize> {
    let is_eligible = |at: &usize| {
        models.evaluated.binary_search(at).is_ok() || options.iter().all(|each| each.eligible[*at])
    };
    let eligible: Vec<usize> = (0..options[0].points.len()).filter(is_eligible).collect();
    if eligible.is_empty() { vec![options[0].best(0.0)] } else { eligible }
}

pub(super) fn recommend(models: &Models, options: &[Options]) -> Recommendation {
    let (outcomes, eligible) = (&models.round().method.outcomes, eligible(models, options));
    let each_outcome = || models.measured.iter().zip(options);
    let errors: Vec<Vec<f64>> = each_outcome()
        .map(|(knowledge, options)| mean_squared_errors(knowledge, options, &eligible))
        .collect();
    let moments_of = |position: usize| -> Moments {
        let each = options.iter().zip(&errors);
        each.map(|(options, errors)| (options.moments[eligible[position]].0, errors[position]))
            .collect()
    };
    let cautions: Vec<f64> = models.measured.iter().map(|knowledge| caution(knowledge)).collect();
    let variations: Vec<f64> =
        models.measured.iter().map(|at| range(at.moments.iter().map(|(mean, _)| *mean))).collect();
    let entry = |position: usize| {
        let (mut scores, mut excess) = (Vec::new(), 0.0);
        for (outcome, scale) in models.scales.iter().enumerate() {
            let (mean, variance) = options[outcome].moments[eligible[position]];
            scores.extend(scale.score(mean, cautions[outcome] * variance.sqrt()));
            excess += scale.excess(mean)
                / variations[outcome].max(f64::MIN_POSITIVE).max(1e-9 * mean.abs());
        }
        Entry { scores, chance: models.log_chance(&moments_of(position)).exp(), excess }
    };
    let entries: Vec<Entry> = (0..eligible.len()).map(entry).collect();
    let (choice, members) = select(&entries);

    let floor = |(outcome, scale): (usize, &Scale)| {
        FRONT_RESOLUTION * range(members.iter().map(|at| scale.result(moments_of(*at)[outcome].0)))
    };
    let floors: Vec<f64> = models.scales.iter().enumerate().map(floor).collect();
    let is_unknown = |at: &usize| outcomes[*at].has_limits() && !models.positions.contains(at);
    let unknown_limits = NO_EVIDENCE.powi((0..outcomes.len()).filter(is_unknown).count() as i32);
    let recommendation = |position: usize| {
        let mut predictions = vec![None; outcomes.len()];
        for (outcome, (mean, error)) in moments_of(position).into_iter().enumerate() {
            let (knowledge, at) = (models.measured[outcome], models.positions[outcome]);
            let (predicted, margin) = knowledge.surface.in_units(mean, error);
            let predicted = round_to_place(predicted, floors[outcome]);
            predictions[at] =
                Some(stated(knowledge, predicted, floors[outcome].max(margin / SPAN_95)));
        }
        let (predicted, predicted_sd) = predictions[lead(outcomes)].unwrap_or((0.0, UNKNOWN_SD));
        // Rounded down, so that it never claims too much.
        let chance = (1e3 * entries[position].chance * unknown_limits).floor() / 1e3;
        Recommendation {
            point: options[0].points[eligible[position]].clone(),
            predicted,
            predicted_sd,
            evaluated: models.evaluated.contains(&eligible[position]),
            outcomes: predictions,
            chance: outcomes.iter().any(NamedOutcome::has_limits).then_some(chance),
            front: Vec::new(),
        }
    };
    let members = members.iter().filter(|_| unknown_limits == 1.0);
    Recommendation {
        front: members.map(|at| recommendation(*at)).collect(),
        ..recommendation(choice)
    }
}

/// One answer from those of sites that work alone. Only those that measure the most outcomes count.
pub(in crate::planning) fn best_of_all(
    answers: &[&Recommendation],
    outcomes: &[NamedOutcome],
) -> Recommendation {
    let known =
        |answer: &Recommendation| Vec::from_iter(answer.outcomes.iter().map(Option::is_some));
    let fullest = answers.iter().max_by_key(|answer| answer.outcomes.iter().flatten().count());
    let fullest = fullest.map(|answer| known(answer));
    let comparable = answers.iter().filter(|answer| Some(known(answer)) == fullest);
    let all: Vec<&Recommendation> =
        comparable.flat_map(|answer| answer.front.iter().chain([*answer])).collect();
    let entry = |member: &&Recommendation| {
        let score = |(outcome, prediction): (&NamedOutcome, &Option<(f64, f64)>)| {
            Some(outcome.aim?.score(outcome.direction().sign() * prediction.as_ref()?.0))
        };
        let scores = outcomes.iter().zip(&member.outcomes).filter_map(score).collect();
        Entry { scores, chance: member.chance.unwrap_or(1.0), excess: 0.0 }
    };
    let (choice, members) = select(&all.iter().map(entry).collect::<Vec<_>>());
    let alone = |at: usize| Recommendation { front: Vec::new(), ..all[at].clone() };
    Recommendation { front: members.into_iter().map(alone).collect(), ..alone(choice) }
}
