use cokg_common::kernel::Family;
use cokg_common::linalg::{Matrix, Vector};
use cokg_common::normal::{density, expected_excess};
use cokg_common::random::{Generator, generator};
use cokg_server::Tolerances;
use cokg_server::acquisition::*;
use cokg_server::central::{Belief, barycenter};
use rand::RngExt;
use rand_distr::StandardNormal;
use serde::Deserialize;

use crate::models::*;

const TIGHT: Effort = Effort { tolerances: Tolerances::TIGHT, seed: 1, evaluations: 3 };

fn belief(side: usize, seed: u64) -> Belief {
    let site = random_site(&square(side), Family::Matern52, &mut generator(seed, "test", 0));
    Belief::of(&site, &all(side * side))
}

fn choose(belief: &Belief, slots: &[Slot], pending: &[usize], effort: Effort) -> Vec<usize> {
    let mut joint = Joint::new(KnowledgeGradient.batch(belief, effort), Vec::new());
    pending.iter().for_each(|candidate| joint.push(*candidate, NOISE.into()));
    joint.choose(slots, false, &effort.tolerances)
}

fn value(acquisition: &dyn Acquisition, belief: &Belief, points: &[usize], effort: Effort) -> f64 {
    let mut batch = acquisition.batch(belief, effort);
    let add = |point: &usize| {
        let gain = batch.gains(&[*point], NOISE.into(), false)[0];
        batch.push(*point, NOISE.into());
        gain
    };
    points.iter().map(add).sum()
}

/// The mean of `worth` over antithetic draws of how the mean moves after readings at `points`.
fn plain_monte_carlo(
    belief: &Belief,
    points: &[usize],
    noise: f64,
    rng: &mut Generator,
    worth: impl Fn(Vector) -> f64,
) -> f64 {
    let columns = belief.covariance.select_columns(points);
    let results =
        columns.select_rows(points) + Matrix::identity(points.len(), points.len()) * noise;
    let slopes = columns * results.cholesky().unwrap().l().try_inverse().unwrap().transpose();
    let mean = Vector::from_vec(belief.mean.clone());
    let pair = |_| {
        let shift = &slopes * Vector::from_fn(points.len(), |_, _| rng.sample(StandardNormal));
        (worth(&mean + &shift) + worth(&mean - shift)) / 2.0 - mean.max()
    };
    (0..200_000).map(pair).sum::<f64>() / 200_000.0
}

#[test]
fn exact_kg_matches_scipy_quadrature_to_1e_8() {
    #[derive(Deserialize)]
    struct Reference {
        mean: Vec<f64>,
        covariance: Vec<f64>,
        noise: f64,
        gains: Vec<f64>,
    }
    let case: Reference =
        serde_json::from_str(include_str!("../../../tests/reference/knowledge_gradient.json"))
            .unwrap();
    let belief = Belief::new(case.mean, Matrix::from_vec(12, 12, case.covariance));
    let found = Vector::from_vec(KnowledgeGradient.single(&belief, case.noise, TIGHT));
    assert!((found - Vector::from_vec(case.gains)).amax() < 1e-8);
}

#[test]
fn exact_kg_matches_plain_quadrature_with_tied_means() {
    for seed in 0..5 {
        let mut belief = belief(5, seed);
        belief.mean.iter_mut().for_each(|mean| *mean = (*mean * 2.0).round() / 2.0);
        let mean = Vector::from_vec(belief.mean.clone());
        for (at, found) in KnowledgeGradient.single(&belief, NOISE, TIGHT).into_iter().enumerate() {
            let slopes =
                belief.covariance.column(at) / (belief.covariance[(at, at)] + NOISE).sqrt();
            let height = |z: f64| ((&mean + &slopes * z).max() - mean.max()) * density(z) * 2e-3;
            assert!(
                (found - (-4000..=4000).map(|step| height(f64::from(step) * 2e-3)).sum::<f64>())
                    .abs()
                    < 1e-6
            );
        }
    }
}

#[test]
fn exact_kg_keeps_its_order_far_into_the_tail() {
    let belief = Belief::new(vec![0.0, -25.0, -30.0], Matrix::identity(3, 3));
    let gains = KnowledgeGradient.single(&belief, 0.0, TIGHT);
    assert!(gains[1] > gains[2] && gains[2] > 0.0);
    assert!((expected_excess(-20.0 - 1e-9) / expected_excess(-20.0 + 1e-9) - 1.0).abs() < 1e-6);
}

#[test]
fn screened_kg_is_exact_at_its_best_and_close_elsewhere() {
    let [mut exact, mut screened] = [TIGHT; 2];
    (exact.tolerances.finalists, screened.tolerances.finalists) = (144, 8);
    for seed in 0..5 {
        let [exact, screened] = [exact, screened].map(|effort| {
            Vector::from_vec(KnowledgeGradient.single(&belief(12, seed), NOISE, effort))
        });
        assert_eq!(exact.argmax(), screened.argmax());
        assert_ne!(exact, screened);
        assert!((&exact - &screened).amax() < 0.01 * exact.max());
        let close = |(exact, found): (&f64, &f64)| (found - exact).abs() < 0.1 * exact + 1e-8;
        assert!(exact.iter().zip(&screened).all(close), "seed {seed}");
    }
}

#[test]
fn a_batch_repeats_a_point_when_only_repeats_could_change_the_best() {
    let mut variances = Vector::repeat(8, 1e-3);
    variances[5] = 1.0;
    let mut mean = vec![-1.0; 8];
    (mean[0], mean[5]) = (0.0, -2.5);
    let belief = Belief::new(mean, Matrix::from_diagonal(&variances));
    let effort = Effort { tolerances: Tolerances::DEFAULT, seed: 1, evaluations: 4 };
    let slots = vec![Slot { noise: 6.0.into(), own_worth: vec![0.0; 8], own_model: None }; 4];
    assert_eq!(choose(&belief, &slots, &[], effort), [5; 4]);

    // Four readings there move its mean by this standard deviation, and matter once in 26,000 times.
    let sd = (1.0f64 + 6.0 / 4.0).sqrt().recip();
    let mut batch = KnowledgeGradient.batch(&belief, TIGHT);
    let mut add = || {
        let gain = batch.gains(&[5], 6.0.into(), false)[0];
        batch.push(5, 6.0.into());
        gain
    };
    let found = add() + add() + add() + add();
    assert!((found / (sd * expected_excess(-2.5 / sd)) - 1.0).abs() < 0.1, "{found}");
}

#[test]
fn q_kg_converges_as_samples_grow() {
    let (belief, points) = (belief(5, 1), [3, 11, 22]);
    let truth =
        plain_monte_carlo(&belief, &points, NOISE, &mut generator(1, "truth", 0), |means| {
            means.max()
        });
    let error = |samples: usize| {
        let mut tolerances = Tolerances::TIGHT;
        tolerances.samples = samples;
        let miss = |seed| {
            (value(&KnowledgeGradient, &belief, &points, Effort { tolerances, seed, ..TIGHT })
                / truth
                - 1.0)
                .powi(2)
        };
        ((0..16).map(miss).sum::<f64>() / 16.0).sqrt()
    };
    let errors = [32, 256, 8192].map(error);
    assert!(
        errors[0] > 2.0 * errors[1] && errors[1] > errors[2] && errors[2] < 0.005,
        "{errors:?}"
    );
}

#[test]
fn a_batch_of_one_is_worth_the_single_evaluation() {
    let belief = belief(6, 2);
    for acquisition in
        [&KnowledgeGradient as &dyn Acquisition, &ExpectedImprovement, &EntropySearch]
    {
        let exact = Vector::from_vec(acquisition.single(&belief, NOISE, TIGHT));
        let sampled = Vector::from_vec(acquisition.batch(&belief, TIGHT).gains(
            &all(36),
            NOISE.into(),
            false,
        ));
        assert!(exact.max() > 0.01 && (&exact - sampled).amax() < 1e-3 * exact.max());
    }
}

#[test]
fn q_ei_matches_plain_monte_carlo_to_1_percent() {
    let (belief, points) = (belief(5, 3), [2, 7, 20]);
    let best = Vector::from_vec(belief.mean.clone()).max();
    let worth = |values: Vector| values.select_rows(&points).max().max(best);
    let truth = plain_monte_carlo(&belief, &points, 0.0, &mut generator(1, "truth", 0), worth);
    assert!((value(&ExpectedImprovement, &belief, &points, TIGHT) / truth - 1.0).abs() < 0.01);
}

#[test]
fn entropy_search_charges_a_batch_for_its_correlation() {
    let belief = belief(5, 4);
    let singles = EntropySearch.single(&belief, NOISE, TIGHT);
    let entry = |a: usize, b: usize| belief.covariance[(a, b)] + NOISE * f64::from(a == b);
    let overlap = 0.5 * (1.0 - entry(6, 7).powi(2) / (entry(6, 6) * entry(7, 7))).ln();
    assert!(
        (value(&EntropySearch, &belief, &[6, 7], TIGHT) - (singles[6] + singles[7] + overlap))
            .abs()
            < 1e-9
    );
}

#[test]
fn removing_a_point_leaves_the_batch_without_it() {
    let belief = belief(5, 5);
    for acquisition in
        [&KnowledgeGradient as &dyn Acquisition, &ExpectedImprovement, &EntropySearch]
    {
        let [mut edited, mut direct] = [&[4, 9, 13, 9][..], &[4, 13, 9]].map(|points| {
            let mut batch = acquisition.batch(&belief, TIGHT);
            points.iter().for_each(|point| batch.push(*point, NOISE.into()));
            batch
        });
        edited.remove(1);
        for batch in [&mut edited, &mut direct] {
            batch.push(1, NOISE.into());
        }
        let [edited, direct] = [edited, direct]
            .map(|batch| Vector::from_vec(batch.gains(&all(25), NOISE.into(), false)));
        assert!((edited - &direct).amax() < 0.03 * direct.amax());
    }
}

#[test]
fn the_chosen_batch_is_within_1_percent_of_exhaustive_search() {
    let (candidates, subset) = (square(3), all(9));
    let mut yardstick = TIGHT;
    yardstick.tolerances.samples = 2048;
    for seed in 0..24 {
        let (mut rng, beta) = (generator(seed, "test", 0), [0.0, 0.2, 1.1, 4.1][seed as usize % 4]);
        let sites: Vec<_> =
            (0..3).map(|_| random_site(&candidates, Family::Matern52, &mut rng)).collect();
        let central = barycenter(
            &sites.iter().collect::<Vec<_>>(),
            &[1.0 / 3.0; 3],
            &subset,
            &Tolerances::TIGHT,
        );
        let slot = |site| {
            let own = KnowledgeGradient.single(&Belief::of(site, &subset), NOISE, TIGHT);
            Slot {
                noise: NOISE.into(),
                own_worth: own.iter().map(|worth| beta * worth).collect(),
                own_model: None,
            }
        };
        let slots: Vec<Slot> = sites.iter().map(slot).collect();
        let mut known = std::collections::HashMap::new();
        let mut co_kg = |points: Vec<usize>| {
            let own: f64 =
                slots.iter().zip(&points).map(|(slot, point)| slot.own_worth[*point]).sum();
            let mut sorted = points;
            sorted.sort();
            own + *known
                .entry(sorted)
                .or_insert_with_key(|set| value(&KnowledgeGradient, &central, set, yardstick))
        };
        let best =
            (0..729).map(|code| co_kg(vec![code / 81, code / 9 % 9, code % 9])).fold(0.0, f64::max);
        let effort = Effort { tolerances: Tolerances::DEFAULT, seed: 7, ..TIGHT };
        let found = co_kg(choose(&central, &slots, &[], effort));
        assert!(found >= 0.99 * best, "seed {seed}: {found} against {best}");
    }
}

#[test]
fn a_pending_point_is_not_chosen_again() {
    let (belief, slots) =
        (belief(6, 1), [Slot { noise: NOISE.into(), own_worth: vec![0.0; 36], own_model: None }]);
    let first = choose(&belief, &slots, &[], TIGHT);
    assert_ne!(choose(&belief, &slots, &first, TIGHT), first);
}

#[test]
fn when_only_an_evaluated_point_can_be_the_answer_it_is_the_expected_improvement_without_noise() {
    let mut belief = belief(6, 2);
    let incumbent = cokg_common::linalg::top(&belief.mean, 4)[3];
    let known = belief.covariance.column(incumbent).into_owned();
    belief.covariance -= &known * known.transpose() / known[incumbent];
    belief.eligible = (0..36).map(|candidate| candidate == incumbent).collect();
    let others: Vec<usize> = (0..36).filter(|candidate| *candidate != incumbent).collect();
    let [mut gradient, mut improvement] =
        [&KnowledgeGradient as &dyn Acquisition, &ExpectedImprovement]
            .map(|kind| kind.batch(&belief, TIGHT));
    let closed_form = ExpectedImprovement.single(&belief, 0.0, TIGHT);
    let first = gradient.gains(&all(36), 0.0.into(), false);
    assert!(others.iter().all(|at| (first[*at] - closed_form[*at]).abs() < 1e-3), "{first:?}");
    for member in [7, 20] {
        gradient.push(member, 0.0.into());
        improvement.push(member, 0.0.into());
    }
    let [found, expected] =
        [gradient, improvement].map(|batch| batch.gains(&others, 0.0.into(), false));
    assert!(
        found.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 3e-3),
        "{found:?} {expected:?}"
    );
}

#[test]
fn a_sites_own_model_draws_its_point_and_sees_the_rest_of_the_batch() {
    let doubting = |variances: [f64; 4]| {
        Belief::new(vec![0.0; 4], Matrix::from_diagonal(&Vector::from_row_slice(&variances)))
    };
    let (central, own) = (doubting([0.0, 0.0, 0.0, 1.0]), doubting([0.0, 1.0, 0.9, 0.0]));
    let chosen = |weight: f64, pending: &[usize]| {
        let [central, own] = [&central, &own].map(|belief| KnowledgeGradient.batch(belief, TIGHT));
        let mut joint = Joint::new(central, vec![own]);
        pending.iter().for_each(|candidate| joint.push(*candidate, NOISE.into()));
        let slot =
            Slot { noise: NOISE.into(), own_worth: vec![0.0; 4], own_model: Some((0, weight)) };
        joint.choose(&[slot], false, &Tolerances::TIGHT)[0]
    };
    assert_eq!([chosen(0.1, &[]), chosen(3.0, &[]), chosen(3.0, &[1])], [3, 1, 2]);
}

#[test]
fn a_reading_that_loses_a_share_of_its_surprise_is_worth_that_of_a_noisier_one() {
    let belief = belief(6, 1);
    for acquisition in [&KnowledgeGradient as &dyn Acquisition, &EntropySearch] {
        let batch = acquisition.batch(&belief, TIGHT);
        for at in [0, 14, 35] {
            let private = ReadingNoise { variance: NOISE, lost_share: 1.7 };
            let noisier = NOISE + 1.7 * belief.covariance[(at, at)];
            let [private, noisier, open] = [private, noisier.into(), NOISE.into()]
                .map(|noise| batch.gains(&[at], noise, false)[0]);
            assert!(private == noisier && private < open, "{private} {noisier} {open}");
        }
    }
}
