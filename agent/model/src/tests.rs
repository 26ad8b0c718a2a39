//! The model against scikit-learn, and against finite differences.

use std::sync::Arc;

use cokg_math::candidates::Candidates;
use cokg_math::kernel::Family;
use cokg_math::linalg::{Matrix, Vector};
use cokg_math::method::{Named, NoiseRule};
use cokg_math::posterior::{Covariance, PriorUpdate};
use cokg_math::prior::{Hyperprior, NOISE_FLOOR, Pooling, SharedPrior};
use cokg_math::random::generator;
use cokg_math::space::{Domain, Parameter, Range, Space};
use cokg_math::warp::Warp;
use rand::RngExt;
use serde::Deserialize;

use super::data::Data;
use super::fit::Fit;
use super::likelihood::{Hyperparameters, evaluate};
use super::predict::Regression;
use super::{Inputs, Model, Results};

#[derive(Deserialize)]
struct Reference {
    family: String,
    hyperparameters: Vec<f64>,
    points: Vec<Vec<f64>>,
    values: Vec<f64>,
    candidates: Vec<Vec<f64>>,
    mean: Vec<f64>,
    covariance: Vec<f64>,
    likelihood: f64,
    gradient: Vec<f64>,
}

fn data(points: &[Vec<f64>], values: Vec<f64>) -> Data {
    let features = Matrix::from_fn(points.len(), 2, |row, axis| points[row][axis]);
    Data {
        features,
        added_noise: 0.0,
        errors: Vec::new(),
        values,
        centre: 0.0,
        variance: Some(1.0),
    }
}

fn references() -> impl Iterator<Item = (Data, Vector, Family, Reference)> {
    let all: Vec<Reference> =
        serde_json::from_str(include_str!("../../../tests/reference/regression.json")).unwrap();
    all.into_iter().map(|case| {
        let mut values = Vector::from_vec(case.hyperparameters.clone());
        values[3] -= NOISE_FLOOR * values[2];
        let family = Family::from_name(&case.family).unwrap();
        (data(&case.points, case.values.clone()), values.map(f64::ln), family, case)
    })
}

fn square(points: Vec<Vec<f64>>) -> Arc<Candidates> {
    let axis = |name| Parameter::new(name, Domain::Range(Range::new(0.0, 1.0, false, false, None)));
    let space = Space::new(vec![axis("x").unwrap(), axis("y").unwrap()], Vec::new()).unwrap();
    Arc::new(Candidates::new(&space, points))
}

fn condition(
    data: &Data,
    hyperparameters: Hyperparameters,
    prior_mean: Option<f64>,
    candidates: &Arc<Candidates>,
) -> Option<(Vec<f64>, PriorUpdate)> {
    let regression = Regression::new(data, hyperparameters, candidates)?;
    Some(regression.update(prior_mean.unwrap_or_else(|| regression.prior_mean())))
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        assert!((found - expected).abs() <= tolerance, "{found} is not {expected}");
    }
}

#[test]
fn the_posterior_matches_scikit_learn_to_1e_10() {
    for (data, logs, family, case) in references() {
        let hyperparameters = Hyperparameters::from_logs(&logs, family);
        let (mean, update) =
            condition(&data, hyperparameters, Some(0.0), &square(case.candidates)).unwrap();
        assert_close(&mean, &case.mean, 1e-10);
        let from_weights = &update.explained * Vector::from_vec(update.mean_weights.clone());
        assert_close(from_weights.as_slice(), &case.mean, 1e-10);
        let all: Vec<usize> = (0..mean.len()).collect();
        assert_close(
            Covariance::Update(Box::new(update)).among(&all).as_slice(),
            &case.covariance,
            1e-10,
        );
    }
}

#[test]
fn the_likelihood_and_its_gradient_match_scikit_learn_to_1e_5() {
    for (data, logs, family, case) in references() {
        let (likelihood, view) = evaluate(&[data], &logs, family).unwrap();
        assert_close(&[likelihood], &[case.likelihood], 1e-5);
        assert_close(view.gradient.as_slice(), &case.gradient, 1e-5);
    }
}

#[test]
fn gradients_match_finite_differences() {
    let mut rng = generator(1, "test", 0);
    for (data, logs, family, _) in references() {
        let blocks = [data];
        let both = |logs: &Vector| {
            let ((likelihood, view), (density, prior)) =
                (evaluate(&blocks, logs, family).unwrap(), Hyperprior::SITE.at(logs));
            (likelihood + density, view.gradient + prior.gradient)
        };
        for _ in 0..10 {
            let at = logs.map(|log| log + rng.random_range(-1.0..1.0));
            let slope = |axis| {
                let step = Vector::from_fn(4, |row, _| 1e-5 * f64::from(row == axis));
                (both(&(&at + &step)).0 - both(&(&at - &step)).0) / 2e-5
            };
            assert_close(both(&at).1.as_slice(), &[0, 1, 2, 3].map(slope), 1e-5);
        }
    }
}

#[test]
fn the_fit_finds_the_noise_and_the_parameter_that_matters() {
    let mut rng = generator(2, "test", 0);
    let points: Vec<Vec<f64>> = (0..80).map(|_| vec![rng.random(), rng.random()]).collect();
    let values = points.iter().map(|x| (8.0 * x[0]).sin() + rng.random_range(-0.3..0.3)).collect();
    let fitted =
        Fit::new(&data(&points, values), Family::Matern52).unwrap().alone(None, None).map(f64::exp);
    assert!(fitted[1] > 4.0 * fitted[0], "{fitted}");
    assert!((0.02..0.045).contains(&fitted[3]), "the true noise variance is 0.03: {fitted}");
}

#[test]
fn the_message_does_not_show_the_order_of_the_records() {
    let (forward, logs, family, case) = references().next().unwrap();
    let reversed: Vec<_> = case.points.iter().rev().cloned().collect();
    let backward = data(&reversed, case.values.iter().rev().copied().collect());
    let candidates = square(case.candidates);
    let [first, second] = [forward, backward].map(|data| {
        condition(&data, Hyperparameters::from_logs(&logs, family), None, &candidates).unwrap().1
    });
    assert_close(first.explained.as_slice(), second.explained.as_slice(), 1e-8);
    assert_close(&first.mean_weights, &second.mean_weights, 1e-8);
}

#[test]
fn a_refit_gives_the_posterior_of_the_warped_results_and_the_scatter_of_repeats() {
    let (_, _, family, mut case) = references().next().unwrap();
    case.points.push(case.points[0].clone());
    case.values.push(case.values[0] + 0.2);
    let (features, count) = (data(&case.points, Vec::new()).features, case.values.len());
    let inputs = Inputs {
        features,
        results: Results::Values { values: case.values.clone(), sds: vec![0.0; count] },
        warmup: 0,
        added_noise: 0.0,
        family,
        noise: NoiseRule::Learned,
    };
    let warp = Warp { centre: 2.0, width: 0.3, power: 0.0 };
    let pooling = Some(Pooling { detail: 0.01, noise: 0.05, warps: vec![warp] });
    let (prior, candidates) =
        (SharedPrior { pooling, ..SharedPrior::initial(2) }, square(case.candidates));
    let posterior = Model::default().posterior(&inputs, &candidates, Some(&prior)).unwrap();
    let update = posterior.covariance.update().unwrap();
    let (refit, variance) = (update.refit.as_ref().unwrap(), update.kernel.variance);
    assert_close(&[f64::from(refit.repeats), refit.scatter], &[1.0, 0.02], 1e-12);

    let noisy =
        update.kernel.among(&inputs.features) + Matrix::identity(count, count) * 0.05 * variance;
    let gain = update.kernel.between(candidates.features(), &inputs.features)
        * noisy.try_inverse().unwrap();
    let warped = Vector::from_vec(case.values).map(|value| warp.apply(value));
    let mean = &update.explained * Vector::from_vec(refit.warped[0].mean_weights.clone())
        / variance.sqrt();
    assert_close(mean.as_slice(), (&gain * warped).as_slice(), 1e-9);
    let from_noise = &update.explained * &refit.noise_covariance * update.explained.transpose();
    assert_close(
        from_noise.as_slice(),
        (&gain * gain.transpose() * posterior.noise_variance).as_slice(),
        1e-9,
    );
}

#[test]
fn stated_errors_give_the_textbook_posterior_and_its_parts_under_a_warp() {
    let (_, _, family, case) = references().next().unwrap();
    let (features, count) = (data(&case.points, Vec::new()).features, case.values.len());
    let sds: Vec<f64> = (0..count).map(|row| 0.1 * (row % 4) as f64).collect();
    let results = Results::Values { values: case.values.clone(), sds: sds.clone() };
    let inputs = Inputs {
        features,
        results,
        warmup: 0,
        added_noise: 0.0,
        family,
        noise: NoiseRule::Learned,
    };
    let warp = Warp { centre: 9.0, width: 0.3, power: 0.0 };
    let pooling = Some(Pooling { detail: 0.01, noise: 0.05, warps: vec![warp] });
    let (prior, candidates) =
        (SharedPrior { pooling, ..SharedPrior::initial(2) }, square(case.candidates));
    let posterior = Model::default().posterior(&inputs, &candidates, Some(&prior)).unwrap();
    let update = posterior.covariance.update().unwrap();

    let errors = Vector::from_vec(sds).map(|sd| sd * sd);
    let noisy = update.kernel.among(&inputs.features)
        + Matrix::from_diagonal(&errors.add_scalar(posterior.noise_variance));
    let gain = update.kernel.between(candidates.features(), &inputs.features)
        * noisy.try_inverse().unwrap();
    let values = Vector::from_vec(case.values);
    let mean = (&gain * values.add_scalar(-update.prior_mean)).add_scalar(update.prior_mean);
    assert_close(&posterior.mean, mean.as_slice(), 1e-9);

    let refit = update.refit.as_ref().unwrap();
    let stretched = errors.zip_map(&values, |error, at| error * (2.0 * warp.log_slope(at)).exp());
    for (sent, errors) in [(&refit.errors, errors), (&refit.warped[0].errors, stretched)] {
        let sent = sent.as_ref().unwrap().covariance.as_ref().unwrap();
        let found =
            &update.explained * sent * update.explained.transpose() / update.kernel.variance;
        let expected = &gain * Matrix::from_diagonal(&errors) * gain.transpose();
        assert_close(found.as_slice(), expected.as_slice(), 0.01 * expected.amax());
    }
}
