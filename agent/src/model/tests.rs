//! The model against scikit-learn, and against finite differences.

use std::sync::Arc;

use cokg_common::candidates::Candidates;
use cokg_common::kernel::Family;
use cokg_common::linalg::{Matrix, Vector};
use cokg_common::posterior::Covariance;
use cokg_common::prior::{NOISE_FLOOR, hyperprior};
use cokg_common::random::generator;
use cokg_common::study::{Named, Study};
use rand::RngExt;
use serde::Deserialize;

use super::data::Data;
use super::fit::Fit;
use super::likelihood::{Hyperparameters, evaluate};
use super::predict::condition;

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
        known_noise: vec![0.0; values.len()],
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
    let axis = |name| format!("{{ name = '{name}', type = 'float', low = 0, high = 1 }}");
    let study: Study =
        format!("goal = 'maximize'\nparameter = [{}, {}]", axis("x"), axis("y")).parse().unwrap();
    Arc::new(Candidates::new(&study.brief.space, points))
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
                (evaluate(&blocks, logs, family).unwrap(), hyperprior(logs));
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
