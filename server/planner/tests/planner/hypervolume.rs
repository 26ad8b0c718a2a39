//! The acquisition for several outcomes, against BoTorch and against sampling.

use cokg_common::kernel::Family;
use cokg_common::linalg::argmax;
use cokg_common::normal::{cdf, log_cdf, quantile};
use cokg_common::pareto::hypervolume;
use cokg_common::random::{generator, sobol};
use cokg_common::study::{Aim, Goal, NamedOutcome};
use cokg_common::warp::Warp;
use cokg_planner::acquisition::{Instrument, Noise, hypervolume_improvement};
use cokg_planner::model::{Belief, Marginal};
use cokg_planner::objective::{Scale, Undominated};
use serde::Deserialize;

use crate::models::{all, random_site, square};

const MAXIMIZE: Option<Aim> = Some(Aim::Goal(Goal::Maximize));
const MINIMIZE: Option<Aim> = Some(Aim::Goal(Goal::Minimize));

fn outcome(aim: Option<Aim>, at_least: Option<f64>, at_most: Option<f64>) -> NamedOutcome {
    NamedOutcome::new("y", aim, at_least, at_most)
}

fn gain(scales: &[Scale], reference: &[f64], front: &[Vec<f64>], moments: &[(f64, f64)]) -> f64 {
    let mut undominated = Undominated::new(scales, reference);
    front.iter().for_each(|scores| undominated.add(scores));
    let marginals = moments.iter().map(|&(mean, variance)| Marginal { mean, variance });
    undominated.log_gain(&Vec::from_iter(marginals)).exp()
}

#[derive(Deserialize)]
struct Reference {
    points: Vec<Vec<f64>>,
    hypervolume: f64,
    moments: Vec<Vec<(f64, f64)>>,
    gains: Vec<f64>,
}

#[test]
fn hypervolume_and_its_expected_improvement_match_botorch() {
    let text = include_str!("../../../../tests/reference/hypervolume.json");
    let references: Vec<Reference> = serde_json::from_str(text).unwrap();
    assert_eq!(references.len(), 3);
    for Reference { points, hypervolume: expected, moments, gains } in references {
        let origin = vec![0.0; points[0].len()];
        assert!((hypervolume(&points, &origin) - expected).abs() < 1e-12);
        let scales = vec![Scale::new(&outcome(MAXIMIZE, None, None), None); origin.len()];
        for (moments, expected) in moments.iter().zip(gains) {
            let found = gain(&scales, &origin, &points, moments);
            // BoTorch takes a tail's probability from 1, which leaves an absolute error.
            assert!(
                (found - expected).abs() < 1e-6 * expected + 1e-16,
                "{found} against {expected}"
            );
        }
    }
}

/// The mean hypervolume that a sampled result adds, if it meets every limit.
fn sampled(
    outcomes: &[NamedOutcome],
    scales: &[Scale],
    front: &[Vec<f64>],
    moments: &[(f64, f64)],
) -> f64 {
    const SAMPLES: usize = 1 << 14;
    let reference = [-3.0; 2];
    let added = |sample: usize| {
        let value =
            |at: usize| moments[at].0 + moments[at].1.sqrt() * quantile(sobol(sample, at, 1));
        let results = || (0..scales.len()).map(|at| (&outcomes[at], scales[at].result(value(at))));
        let scores = results().filter_map(|(outcome, result)| Some(outcome.aim?.score(result)));
        let with = [front, &[scores.collect()]].concat();
        let meets_limits = results().all(|(outcome, result)| outcome.excess(result) == 0.0);
        f64::from(meets_limits) * (hypervolume(&with, &reference) - hypervolume(front, &reference))
    };
    (0..SAMPLES).map(added).sum::<f64>() / SAMPLES as f64
}

#[test]
fn targets_limits_and_warps_give_what_sampling_does() {
    let front = [vec![-0.2, -2.0], vec![-0.7, -1.1], vec![-1.5, -0.6]];
    let gentle = Warp { centre: 30.0, width: 6.0, power: 0.0 };
    let cases = [
        [outcome(Some(Aim::Target(1.0)), None, None), outcome(MINIMIZE, None, None)],
        [outcome(Some(Aim::Target(1.0)), Some(0.2), Some(3.0)), outcome(MINIMIZE, None, Some(2.2))],
        [outcome(MAXIMIZE, None, Some(0.1)), outcome(MINIMIZE, Some(0.3), Some(2.5))],
    ];
    for (goals, warp) in
        cases.into_iter().flat_map(|case| [(case.clone(), None), (case, Some(gentle))])
    {
        let outcomes = [&goals[..], &[outcome(None, Some(-1.0), Some(0.4))]].concat();
        let scales: Vec<Scale> = outcomes.iter().map(|outcome| Scale::new(outcome, warp)).collect();
        let modelled = |(mean, sd): (f64, f64)| match warp {
            Some(warp) => (warp.apply(mean), (sd * warp.log_slope(mean).exp()).powi(2)),
            None => (mean, sd * sd),
        };
        let moments = [(-0.6, 0.6), (-1.0, 0.5), (0.0, 0.7)].map(modelled);
        let found = gain(&scales, &[-3.0; 2], &front, &moments);
        let expected = sampled(&outcomes, &scales, &front, &moments);
        assert!(
            expected > 0.01 && (found / expected - 1.0).abs() < 0.03,
            "{found} against {expected}"
        );
    }
}

#[test]
fn a_point_far_beyond_a_limit_still_ranks_by_how_far() {
    assert!((log_cdf(-30.001) / cdf(-30.001).ln() - 1.0).abs() < 1e-7);
    for aim in [None, MAXIMIZE] {
        let scales = [Scale::new(&outcome(aim, Some(0.0), None), None)];
        let undominated = Undominated::new(&scales, &[-1.0]);
        let gains = [-1.0, -50.0, -51.0, -1e6]
            .map(|mean| undominated.log_gain(&[Marginal { mean, variance: 1.0 }]));
        assert!(gains.is_sorted_by(|a, b| a > b) && gains[3].is_finite(), "{gains:?}");
    }
}

/// A batch values most candidates only now and then. As it grows, a limit or a target can become surer
/// at a candidate, so that the candidate's gain rises.
#[test]
fn the_lazy_batch_chooses_what_valuing_every_candidate_every_time_does() {
    let outcomes = [
        outcome(MAXIMIZE, None, None),
        outcome(Some(Aim::Target(-0.2)), None, None),
        outcome(None, Some(-0.3), None),
    ];
    let scales: Vec<Scale> = outcomes.iter().map(|outcome| Scale::new(outcome, None)).collect();
    let noises = vec![Some(Noise { variance: 1e-3, lost_share: 0.0 }); 3];
    let (instrument, candidates, mut rises) = (Instrument::new(noises), all(64), 0);
    for seed in 0..12 {
        let mut rng = generator(seed, "test", 0);
        let mut belief =
            || Belief::of(&random_site(&square(8), Family::Matern52, &mut rng), &candidates);
        let beliefs = [belief(), belief(), belief()];
        let empty =
            || hypervolume_improvement(&scales, &beliefs, Undominated::new(&scales, &[-1.0; 2]));
        let (mut lazy, mut eager, mut before) = (empty(), empty(), vec![f64::INFINITY; 64]);
        for _ in 0..10 {
            let exact = Vec::from_iter(
                candidates.iter().map(|at| eager.gains(&[*at], &instrument, false)[0]),
            );
            let (bounds, best) =
                (lazy.gains(&candidates, &instrument, true), argmax(exact.clone()));
            assert_eq!((argmax(bounds.clone()), bounds[best]), (best, exact[best]), "seed {seed}");
            assert!(bounds.iter().zip(&exact).all(|(bound, gain)| bound + 1e-9 >= *gain));
            rises += exact.iter().zip(&before).filter(|(now, then)| **now > **then + 0.01).count();
            for batch in [&mut lazy, &mut eager] {
                batch.push(best, &instrument);
            }
            before = exact;
        }
    }
    assert!(rises > 100, "{rises}");
}
