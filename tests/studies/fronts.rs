//! Simulated studies with several goals, targets or limits, and with structured spaces.

use std::collections::HashSet;
use std::f64::consts::TAU;
use std::sync::{Arc, Mutex};

use cokg::simulation::{Conditions, Problem, Trial};
use cokg::{Answer, Study};
use cokg_common::pareto::{front, hypervolume};
use cokg_common::space::key;
use rayon::prelude::*;

use crate::harness::{SQUARE, assert_contains, cube};

/// The final answer, and every point that was evaluated.
fn run(
    study: &str,
    noise_variance: f64,
    outcomes: impl Fn(&[f64]) -> Vec<f64> + Send + Sync + 'static,
) -> (Answer, Vec<Vec<f64>>) {
    let points = Arc::new(Mutex::new(Vec::new()));
    let log = points.clone();
    let problem = Problem::formulas(move |point| {
        log.lock().unwrap().push(point.to_vec());
        outcomes(point)
    });
    let (study, problem): (Study, _) = (study.parse().unwrap(), problem.with_noise(noise_variance));
    let answer = Trial::new(study, &problem, Conditions::default()).unwrap().run().unwrap().pop();
    (answer.unwrap(), points.lock().unwrap().clone())
}

/// Its front is y = 0, where the second outcome is 1 − √x. From (1, 1), that dominates 2/3.
fn zdt1(point: &[f64]) -> Vec<f64> {
    let g = 1.0 + 9.0 * point[1];
    vec![point[0], g - (point[0] * g).sqrt()]
}

const TWO_GOALS: &str =
    "outcome = [{ name = 'f', goal = 'minimize' }, { name = 'g', goal = 'minimize' }]";

#[test]
fn the_front_is_close_to_the_true_one_and_the_answer_is_its_middle() {
    let (answer, _) = run(&format!("rounds = 8\n{TWO_GOALS}\n{SQUARE}"), 0.0, zdt1);
    let members = answer.front.clone().unwrap();
    let scores: Vec<Vec<f64>> =
        members.iter().map(|at| zdt1(&at.point).iter().map(|y| -y).collect()).collect();
    assert!(hypervolume(&scores, &[-1.0, -1.0]) > 0.63 && front(&scores).len() == members.len());
    for member in &members {
        for (prediction, truth) in member.outcomes.iter().zip(zdt1(&member.point)) {
            // Finer digits would be those of a site's result.
            assert!((prediction.predicted - truth).abs() < 2e-3 && prediction.predicted_sd > 9e-4);
            assert!(
                ((1e4 * prediction.predicted).round() - 1e4 * prediction.predicted).abs() < 1e-6
            );
        }
    }
    // The front comes closest to (0, 0) at x = 0.348.
    assert!(
        (answer.point[0] - 0.348).abs() < 0.05 && members.iter().any(|at| at.point == answer.point)
    );
    assert_eq!(answer.predicted, answer.outcome("f").unwrap().predicted);
}

/// Its front is an eighth of the unit sphere, where the last four parameters are ½. From (1.1, 1.1, 1.1),
/// that dominates 0.807. Each goal is exactly 0 along an edge of the front.
fn dtlz2(point: &[f64]) -> Vec<f64> {
    let radius = 1.0 + point[2..].iter().map(|x| (x - 0.5).powi(2)).sum::<f64>();
    let [up, round] = [point[0], point[1]].map(|x| x * TAU / 4.0);
    [up.cos() * round.cos(), up.cos() * round.sin(), up.sin()].map(|y| radius * y).to_vec()
}

#[test]
fn results_that_tie_at_the_ends_of_a_front_do_not_starve_its_middle() {
    let goals = ["f", "g", "h"].map(|name| format!("{{ name = '{name}', goal = 'minimize' }}"));
    let tables = format!("outcome = [{}]\n{}", goals.join(", "), cube(6, 1.0));
    let dominated = |seed: u32| {
        let (answer, _) = run(&format!("seed = {seed}\nrounds = 15\n{tables}"), 0.0, dtlz2);
        let front = answer.front.unwrap();
        let scores = front.iter().map(|at| dtlz2(&at.point).iter().map(|y| -y).collect());
        hypervolume(&Vec::from_iter(scores), &[-1.1; 3])
    };
    let mean = (1..=4).into_par_iter().map(dominated).sum::<f64>() / 4.0;
    assert!(mean > 0.42, "{mean}");
}

#[test]
fn every_strategy_and_the_papers_preset_give_a_front() {
    let settings = [
        "strategy = 'independent'",
        "strategy = 'co-es'",
        "preset = 'paper'",
        "batch = 40\nwarmup = 3",
    ];
    for settings in settings {
        let (answer, _) = run(&format!("rounds = 4\n{settings}\n{TWO_GOALS}\n{SQUARE}"), 0.0, zdt1);
        let scores = answer
            .front
            .unwrap()
            .into_iter()
            .map(|at| zdt1(&at.point).iter().map(|y| -y).collect());
        assert!(hypervolume(&scores.collect::<Vec<_>>(), &[-1.0, -1.0]) > 0.5, "{settings}");
    }
}

/// The least feasible value is 0.5998 (Gramacy and others 2016).
fn gramacy(point: &[f64]) -> Vec<f64> {
    let [x, y] = [point[0], point[1]];
    vec![x + y, x + 2.0 * y + 0.5 * (TAU * (x * x - 2.0 * y)).sin(), x * x + y * y]
}

#[test]
fn the_answer_truly_meets_the_limits_with_noise_and_without() {
    let outcomes =
        "outcome = [{ name = 'sum', goal = 'minimize' }, { name = 'wave', at_least = 1.5 },
                               { name = 'norm', at_most = 1.5 }]";
    for (noise, most_regret) in [(0.0, 0.005), (4e-4, 0.05)] {
        (1..=4).into_par_iter().for_each(|seed| {
            let (answer, _) =
                run(&format!("seed = {seed}\nrounds = 12\n{outcomes}\n{SQUARE}"), noise, gramacy);
            let truth = gramacy(&answer.point);
            assert!(answer.is_feasible() && answer.front.is_none() && answer.warnings.is_empty());
            assert!(truth[1] >= 1.5 && truth[0] < 0.5998 + most_regret, "{seed}: {truth:?}");
        });
    }
}

fn distance(point: &[f64]) -> f64 {
    (point[0] - 0.83).hypot(point[1] - 0.21)
}

#[test]
fn a_study_starts_from_nothing_feasible_or_says_that_nothing_is() {
    let study = |limit: f64| {
        let outcomes = format!(
            "outcome = [{{ name = 'height', goal = 'maximize' }}, {{ name = 'd', at_most = {limit} }}]"
        );
        run(&format!("rounds = 10\n{outcomes}\n{SQUARE}"), 0.0, |at| vec![at[1], distance(at)])
    };
    let (answer, points) = study(0.02);
    assert!(points[..20].iter().all(|warmup| distance(warmup) > 0.02));
    assert!(
        answer.is_feasible() && distance(&answer.point) <= 0.02 && answer.point[1] > 0.228,
        "{answer:?}"
    );

    let (answer, _) = study(-0.1);
    assert!(!answer.is_feasible() && answer.chance < Some(0.01) && distance(&answer.point) < 0.1);
    assert_contains(&answer.warnings.concat(), "No point is known to meet the limits");
}

#[test]
fn a_target_is_hit_and_limits_alone_are_met() {
    let ph = |point: &[f64]| vec![3.0 + 5.0 * point[0] * point[0] + 4.0 * point[1]];
    let (answer, _) =
        run(&format!("rounds = 5\noutcome = [{{ name = 'ph', target = 7.4 }}]\n{SQUARE}"), 0.0, ph);
    assert!((ph(&answer.point)[0] - 7.4).abs() < 0.005 && answer.chance.is_none());
    let window = "outcome = [{ name = 'ph', at_least = 11, at_most = 11.1 }]";
    let (answer, _) = run(&format!("rounds = 5\n{window}\n{SQUARE}"), 0.0, ph);
    assert!(answer.is_feasible() && (11.0..=11.1).contains(&ph(&answer.point)[0]));
}

#[test]
fn a_count_that_lies_exactly_on_its_limit_meets_it() {
    let outcomes =
        "outcome = [{ name = 'speed', goal = 'maximize' }, { name = 'defects', at_most = 0 }]";
    let measure =
        |at: &[f64]| vec![at[0] - (at[1] - 0.5).powi(2), (10.0 * (at[0] - 0.6)).ceil().max(0.0)];
    let (answer, _) = run(&format!("rounds = 12\n{outcomes}\n{SQUARE}"), 0.0, measure);
    assert!(answer.is_feasible() && (0.5..=0.6).contains(&answer.point[0]), "{answer:?}");
}

#[test]
fn a_violation_that_is_zero_wherever_all_is_well_meets_a_limit_of_zero() {
    let outcomes =
        "outcome = [{ name = 'speed', goal = 'maximize' }, { name = 'leak', at_most = 0 }]";
    let measure = |at: &[f64]| vec![at[0] - (at[1] - 0.5).powi(2), (at[0] - 0.6).max(0.0)];
    let (answer, _) = run(&format!("rounds = 12\n{outcomes}\n{SQUARE}"), 0.0, measure);
    assert!(answer.is_feasible() && (0.5..=0.6).contains(&answer.point[0]), "{answer:?}");
}

#[test]
fn an_outcome_that_nobody_measures_is_named_and_the_rest_is_optimised() {
    let outcomes =
        "outcome = [{ name = 'purity', at_least = 95 }, { name = 'd', goal = 'minimize' }]";
    let (answer, _) =
        run(&format!("rounds = 6\n{outcomes}\n{SQUARE}"), 0.0, |at| vec![f64::NAN, distance(at)]);
    assert!(
        distance(&answer.point) < 0.05
            && !answer.is_feasible()
            && answer.outcome("purity").is_none()
    );
    assert_contains(&answer.warnings.concat(), "No site has a result for `purity`");
}

#[test]
fn one_named_goal_chooses_as_an_unnamed_one_does() {
    let study =
        |goal: &str| run(&format!("rounds = 3\n{goal}\n{SQUARE}"), 0.0, |at| vec![distance(at)]);
    let (named, unnamed) =
        (study("outcome = [{ name = 'd', goal = 'minimize' }]"), study("goal = 'minimize'"));
    assert_eq!(
        (named.1, named.0.outcome("d").unwrap().predicted),
        (unnamed.1, unnamed.0.predicted)
    );
}

#[test]
fn four_ordered_choices_reach_their_optimum_in_52_evaluations() {
    let choice = |name| {
        format!(
            "{{ name = '{name}', type = 'choice', values = [8, 16, 32, 64, 128, 256, 512, 1024], ordered = true }}"
        )
    };
    let parameters = ["a", "b", "c", "d"].map(choice).join(",");
    let reaches_it = |seed: &usize| {
        let best = [*seed % 8, (3 * *seed + 2) % 8, (5 * *seed + 1) % 8, 7 - *seed % 8]
            .map(|at| at as f64);
        let loss = move |point: &[f64]| {
            let gaps: Vec<f64> = point.iter().zip(best).map(|(index, best)| index - best).collect();
            vec![gaps.iter().map(|gap| gap * gap).sum::<f64>() + 0.5 * gaps[0] * gaps[1]]
        };
        let (answer, points) = run(
            &format!("goal = 'minimize'\nseed = {seed}\nrounds = 8\nparameter = [{parameters}]"),
            0.0,
            loss,
        );
        points.len() <= 52 && answer.point == best
    };
    let reached = (1..=10).into_par_iter().filter(reaches_it).count();
    assert!(reached >= 9, "{reached} of 10");
}

#[test]
fn three_branches_have_no_repeats_beyond_their_checks_and_the_best_is_found() {
    let parameters = "parameter = [
        { name = 'model', type = 'choice', values = ['tree', 'net', 'linear'] },
        { name = 'depth', type = 'int', low = 1, high = 12, when = { model = ['tree'] } },
        { name = 'leaves', type = 'int', low = 2, high = 20, when = { model = ['tree'] } },
        { name = 'rate', type = 'float', low = 1e-4, high = 1, log = true, when = { model = ['net'] } },
        { name = 'dropout', type = 'float', low = 0, high = 1, when = { model = ['net'] } },
        { name = 'penalty', type = 'choice', values = ['l1', 'l2'], when = { model = ['linear'] } },
    ]";
    let loss = |at: &[f64]| match at[0] as u8 {
        0 => 0.3 + ((at[1] - 7.0) / 8.0).powi(2) + ((at[2] - 5.0) / 20.0).powi(2),
        1 => 0.1 + ((at[3].log10() + 2.7) / 2.0).powi(2) + 2.0 * (at[4] - 0.25).powi(2),
        _ => 0.4 + 0.1 * at[5],
    };
    (1..=10).into_par_iter().for_each(|seed| {
        let study = format!("goal = 'minimize'\nseed = {seed}\nrounds = 15\n{parameters}");
        let (answer, points) = run(&study, 0.0, move |point| vec![loss(point)]);
        // Warm-up points are private, so sites cannot keep clear of each other's.
        let distinct: HashSet<_> = points[20..].iter().map(|point| key(point)).collect();
        assert!(points.len() == 80 && distinct.len() >= 60 - 3, "{seed}: {}", distinct.len());
        assert!(loss(&answer.point) < 0.101, "{seed}: {:?}", answer.point);
    });
}

#[test]
fn the_best_pair_of_a_sparse_mixture_is_found() {
    let part = |name| format!("{{ name = '{name}', type = 'float', low = 0, high = 1 }}");
    let study = format!(
        "goal = 'minimize'\nrounds = 10\nparameter = [{}]
         constraint = [{{ terms = {{ a = 1, b = 1, c = 1, d = 1, e = 1 }}, equals = 1 }},
                       {{ nonzero = ['a', 'b', 'c', 'd', 'e'], at_most = 2 }}]",
        ["a", "b", "c", "d", "e"].map(part).join(",")
    );
    let ideal = [0.1, 0.5, 0.0, 0.3, 0.1];
    let (answer, points) =
        run(&study, 0.0, move |at| vec![at.iter().zip(ideal).map(|(a, b)| (a - b).powi(2)).sum()]);
    assert!(points.iter().all(|point| point.iter().filter(|part| **part != 0.0).count() <= 2));
    assert!(
        (answer.point[1] - 0.6).abs() < 0.02 && (answer.point[3] - 0.4).abs() < 0.02,
        "{:?}",
        answer.point
    );
}
