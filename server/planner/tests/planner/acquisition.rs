use cokg_common::kernel::Family;
use cokg_common::linalg::{Matrix, Vector};
use cokg_common::normal::{density, expected_excess};
use cokg_common::random::{Generator, generator};
use cokg_planner::Tolerances;
use cokg_planner::acquisition::*;
use cokg_planner::model::{Belief, barycenter};
use cokg_planner::search::{Repeats, Slot, choose_batch};
use rand::RngExt;
use rand_distr::StandardNormal;
use serde::Deserialize;

use crate::models::*;

const TIGHT: Effort = Effort { tolerances: Tolerances::TIGHT, seed: 1, evaluations: 3 };

fn belief(side: usize, seed: u64) -> Belief {
    let site = random_site(&square(side), Family::Matern52, &mut generator(seed, "test", 0));
    Belief::of(&site, &all(side * side))
}

const ALL_KINDS: [Acquisition; 3] = [knowledge_gradient, expected_improvement, entropy_search];

/// Slots at different sites, each of which may have any of `count` candidates.
fn slots(sites: usize, noise: f64, count: usize) -> Vec<Slot> {
    (0..sites).map(|site| Slot::new(site, noise.into(), count)).collect()
}

fn fill(batch: &mut dyn Batch, slots: &[Slot], pending: &[usize], effort: Effort) -> Vec<usize> {
    pending.iter().for_each(|candidate| batch.push(*candidate, &NOISE.into()));
    let effort = Effort { evaluations: slots.len() + pending.len(), ..effort };
    choose_batch(batch, slots, Repeats::AtOneSite(1), effort).into_iter().flatten().collect()
}

fn choose(belief: &Belief, slots: &[Slot], pending: &[usize], effort: Effort) -> Vec<usize> {
    fill(&mut *knowledge_gradient(belief, effort), slots, pending, effort)
}

/// The value of one evaluation at each candidate.
fn single(acquisition: Acquisition, belief: &Belief, noise: f64) -> Vec<f64> {
    let mut batch = acquisition(belief, Effort { evaluations: 1, ..TIGHT });
    batch.gains(&all(belief.mean.len()), &noise.into(), false)
}

fn value(acquisition: Acquisition, belief: &Belief, points: &[usize], effort: Effort) -> f64 {
    let mut batch = acquisition(belief, effort);
    let add = |point: &usize| {
        let gain = batch.gains(&[*point], &NOISE.into(), false)[0];
        batch.push(*point, &NOISE.into());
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
        serde_json::from_str(include_str!("../../../../tests/reference/knowledge_gradient.json"))
            .unwrap();
    let belief = Belief { mean: case.mean, covariance: Matrix::from_vec(12, 12, case.covariance) };
    let found = Vector::from_vec(single(knowledge_gradient, &belief, case.noise));
    assert!((found - Vector::from_vec(case.gains)).amax() < 1e-8);
}

/// The knowledge gradient of each candidate by quadrature.
fn plain_quadrature(belief: &Belief) -> Vec<f64> {
    const STEP: f64 = 2e-3;
    let size = belief.mean.len();
    let highest = |height: &dyn Fn(usize) -> f64| (0..size).map(height).fold(f64::MIN, f64::max);
    let before = highest(&|at| belief.mean[at]);
    let gain = |own: usize| {
        let slopes = belief.covariance.column(own) / (belief.covariance[(own, own)] + NOISE).sqrt();
        let slopes = slopes.as_slice();
        let after = |z: f64| highest(&|at| belief.mean[at] + slopes[at] * z);
        (-4000..=4000)
            .map(|step| f64::from(step) * STEP)
            .map(|z| (after(z) - before) * density(z) * STEP)
            .sum()
    };
    (0..size).map(gain).collect()
}

#[test]
fn exact_kg_matches_plain_quadrature_with_tied_means() {
    for seed in 0..5 {
        let mut belief = belief(5, seed);
        belief.mean.iter_mut().for_each(|mean| *mean = (*mean * 2.0).round() / 2.0);
        let (found, plain) =
            (single(knowledge_gradient, &belief, NOISE), plain_quadrature(&belief));
        assert!(found.iter().zip(&plain).all(|(a, b)| (a - b).abs() < 1e-6), "{found:?} {plain:?}");
    }
}

#[test]
fn exact_kg_keeps_its_order_far_into_the_tail() {
    let belief = Belief { mean: vec![0.0, -25.0, -30.0], covariance: Matrix::identity(3, 3) };
    let gains = single(knowledge_gradient, &belief, 0.0);
    assert!(gains[1] > gains[2] && gains[2] > 0.0);
    assert!((expected_excess(-20.0 - 1e-9) / expected_excess(-20.0 + 1e-9) - 1.0).abs() < 1e-6);
}

#[test]
fn a_batch_repeats_a_point_when_only_repeats_could_change_the_best() {
    let mut variances = Vector::repeat(8, 1e-3);
    variances[5] = 1.0;
    let mut mean = vec![-1.0; 8];
    (mean[0], mean[5]) = (0.0, -2.5);
    let belief = Belief { mean, covariance: Matrix::from_diagonal(&variances) };
    let effort = Effort { tolerances: Tolerances::DEFAULT, seed: 1, evaluations: 4 };
    let mut slots = slots(4, 6.0, 8);
    assert_eq!(choose(&belief, &slots, &[], effort), [5; 4]);
    slots.iter_mut().for_each(|slot| slot.site /= 2);
    let two_at_each_site = choose(&belief, &slots, &[], effort);
    assert!(two_at_each_site.chunks(2).all(|own| own.contains(&5) && own[0] != own[1]));

    // Four readings there move its mean by this standard deviation, and matter once in 26,000 times.
    let sd = (1.0f64 + 6.0 / 4.0).sqrt().recip();
    let mut batch = knowledge_gradient(&belief, TIGHT);
    let mut add = || {
        let gain = batch.gains(&[5], &6.0.into(), false)[0];
        batch.push(5, &6.0.into());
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
            (value(knowledge_gradient, &belief, &points, Effort { tolerances, seed, ..TIGHT })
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
fn sampling_agrees_with_the_exact_value_of_one_evaluation() {
    let mut belief = belief(6, 2);
    // An evaluation at a point that is known to be poor changes nothing, but the next one is sampled.
    belief.covariance.fill_row(0, 0.0);
    belief.covariance.fill_column(0, 0.0);
    belief.mean[0] = -5.0;
    for acquisition in ALL_KINDS {
        let (exact, mut batch) =
            (Vector::from_vec(single(acquisition, &belief, NOISE)), acquisition(&belief, TIGHT));
        batch.push(0, &NOISE.into());
        let sampled = Vector::from_vec(batch.gains(&all(36), &NOISE.into(), false));
        assert!(exact.max() > 0.01 && (&exact - sampled).amax() < 1e-3 * exact.max());
    }
}

#[test]
fn q_ei_matches_plain_monte_carlo_to_1_percent() {
    let (belief, points) = (belief(5, 3), [2, 7, 20]);
    let best = Vector::from_vec(belief.mean.clone()).max();
    let worth = |values: Vector| values.select_rows(&points).max().max(best);
    let truth = plain_monte_carlo(&belief, &points, 0.0, &mut generator(1, "truth", 0), worth);
    assert!((value(expected_improvement, &belief, &points, TIGHT) / truth - 1.0).abs() < 0.01);
}

#[test]
fn entropy_search_charges_a_batch_for_its_correlation() {
    let belief = belief(5, 4);
    let singles = single(entropy_search, &belief, NOISE);
    let entry = |a: usize, b: usize| belief.covariance[(a, b)] + NOISE * f64::from(a == b);
    let overlap = 0.5 * (1.0 - entry(6, 7).powi(2) / (entry(6, 6) * entry(7, 7))).ln();
    assert!(
        (value(entropy_search, &belief, &[6, 7], TIGHT) - (singles[6] + singles[7] + overlap))
            .abs()
            < 1e-9
    );
}

#[test]
fn removing_a_point_leaves_the_batch_without_it() {
    let belief = belief(5, 5);
    for acquisition in ALL_KINDS {
        let [mut edited, mut direct] = [&[4, 9, 13, 9][..], &[4, 13, 9]].map(|points| {
            let mut batch = acquisition(&belief, TIGHT);
            points.iter().for_each(|point| batch.push(*point, &NOISE.into()));
            batch
        });
        assert!(edited.remove(1));
        for batch in [&mut edited, &mut direct] {
            batch.push(1, &NOISE.into());
        }
        let [edited, direct] = [edited, direct]
            .map(|mut batch| Vector::from_vec(batch.gains(&all(25), &NOISE.into(), false)));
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
        let mut slots = slots(3, NOISE, 9);
        for (slot, site) in slots.iter_mut().zip(&sites) {
            let own = single(knowledge_gradient, &Belief::of(site, &subset), NOISE);
            slot.fixed_values = own.iter().map(|gain| beta * gain).collect();
        }
        let mut known = std::collections::HashMap::new();
        let mut co_kg = |points: Vec<usize>| {
            let own: f64 =
                slots.iter().zip(&points).map(|(slot, point)| slot.fixed_values[*point]).sum();
            let mut sorted = points;
            sorted.sort();
            own + *known
                .entry(sorted)
                .or_insert_with_key(|set| value(knowledge_gradient, &central, set, yardstick))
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
    let (belief, slots) = (belief(6, 1), slots(1, NOISE, 36));
    let first = choose(&belief, &slots, &[], TIGHT);
    assert_ne!(choose(&belief, &slots, &first, TIGHT), first);
}

#[test]
fn a_sites_own_model_draws_its_point_and_sees_the_rest_of_the_batch() {
    let doubting = |variances: [f64; 4]| Belief {
        mean: vec![0.0; 4],
        covariance: Matrix::from_diagonal(&Vector::from_row_slice(&variances)),
    };
    let (central, own) = (doubting([0.0, 0.0, 0.0, 1.0]), doubting([0.0, 1.0, 0.9, 0.0]));
    let chosen = |beta: f64, pending: &[usize], common_share: f64| {
        let common_shares = [vec![common_share; 4]];
        let [central, own] = [&central, &own].map(|belief| knowledge_gradient(belief, TIGHT));
        let slot = Slot::new(0, Instrument { own_term: Some(0), ..NOISE.into() }, 4);
        let own = vec![OwnTerm { batch: own, weight: beta, common_shares: &common_shares }];
        fill(&mut Collaborative { central: Some(central), own }, &[slot], pending, TIGHT)[0]
    };
    assert_eq!([chosen(0.1, &[], 1.0), chosen(3.0, &[], 1.0), chosen(3.0, &[1], 1.0)], [3, 1, 2]);
    // Another site's evaluation leaves the point as tempting if the sites have nothing in common.
    assert_eq!(chosen(3.0, &[1], 0.0), 1);
}

#[test]
fn a_reading_that_loses_a_share_of_its_surprise_is_worth_that_of_a_noisier_one() {
    let belief = belief(6, 1);
    for acquisition in [knowledge_gradient as Acquisition, entropy_search] {
        let mut batch = acquisition(&belief, TIGHT);
        for at in [0, 14, 35] {
            let noises = vec![Some(Noise { variance: NOISE, lost_share: 1.7 })];
            let private = Instrument::new(noises);
            let noisier = NOISE + 1.7 * belief.covariance[(at, at)];
            let [private, noisier, open] = [private, noisier.into(), NOISE.into()]
                .map(|noise| batch.gains(&[at], &noise, false)[0]);
            assert!(private == noisier && private < open, "{private} {noisier} {open}");
        }
    }
}

#[test]
fn a_site_repeats_points_evenly_once_it_has_too_few_and_a_batch_without_repeats_runs_out() {
    let belief = belief(2, 1);
    let chosen = |repeats: Repeats| {
        let effort = Effort { evaluations: 10, ..TIGHT };
        let slots = vec![Slot::new(0, 1.0.into(), 4); 10];
        let chosen =
            choose_batch(&mut *knowledge_gradient(&belief, effort), &slots, repeats, effort);
        let mut counts =
            [0, 1, 2, 3].map(|at| chosen.iter().filter(|own| **own == Some(at)).count());
        counts.sort_unstable();
        counts
    };
    assert_eq!([Repeats::AtOneSite(2), Repeats::Never].map(chosen), [[2, 2, 3, 3], [1; 4]]);
}
