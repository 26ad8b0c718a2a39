use cokg_common::kernel::Family;
use cokg_common::linalg::{Matrix, Vector};
use cokg_common::posterior::Posterior;
use cokg_common::random::generator;
use cokg_planner::Tolerances;
use cokg_planner::model::barycenter;
use rand::RngExt;
use serde::Deserialize;

use crate::models::*;

fn covariance(sites: &[Posterior], weights: &[f64], tolerances: Tolerances) -> Matrix {
    let sites: Vec<_> = sites.iter().collect();
    barycenter(&sites, weights, &all(sites[0].mean.len()), &tolerances).covariance
}

fn tight(matrices: &[Matrix], weights: &[f64]) -> Matrix {
    let sites: Vec<_> = matrices.iter().map(|m| dense(vec![0.0; m.nrows()], m.clone())).collect();
    covariance(&sites, weights, Tolerances::TIGHT)
}

fn root(matrix: &Matrix) -> Matrix {
    let mut parts = matrix.clone().symmetric_eigen();
    parts.eigenvalues.apply(|value| *value = value.max(0.0).sqrt());
    parts.recompose()
}

fn random_matrix(size: usize, seed: u64) -> Matrix {
    let mut rng = generator(seed, "test", 0);
    Matrix::from_fn(size, size, |_, _| rng.random_range(-1.0..1.0))
}

#[test]
fn it_matches_pot_to_1e_5() {
    #[derive(Deserialize)]
    struct Reference {
        weights: Vec<f64>,
        means: Vec<Vec<f64>>,
        covariances: Vec<Vec<f64>>,
        mean: Vec<f64>,
        covariance: Vec<f64>,
    }
    let case: Reference =
        serde_json::from_str(include_str!("../../../../tests/reference/barycenter.json")).unwrap();
    let matrix = |entries: Vec<f64>| Matrix::from_vec(12, 12, entries);
    let sites: Vec<_> =
        case.means.into_iter().zip(case.covariances).map(|(m, c)| dense(m, matrix(c))).collect();
    let expected = matrix(case.covariance);
    let found =
        barycenter(&sites.iter().collect::<Vec<_>>(), &case.weights, &all(12), &Tolerances::TIGHT);
    assert!((Vector::from_vec(found.mean) - Vector::from_vec(case.mean)).amax() < 1e-14);
    assert!(relative_error(&found.covariance, &expected) < 1e-5);
    assert!(
        relative_error(&covariance(&sites, &case.weights, Tolerances::DEFAULT), &expected) < 1e-2
    );
}

#[test]
fn commuting_matrices_average_their_roots_to_1e_5() {
    for seed in 0..10 {
        let axes = random_matrix(8, seed).qr().q();
        let turned =
            |sds: &Vector| &axes * Matrix::from_diagonal(&sds.map(|sd| sd * sd)) * axes.transpose();
        let sds = random_matrix(8, seed + 100).abs().add_scalar(0.1);
        let mut sds = [0, 1, 2].map(|site| sds.column(site).into_owned());
        sds[0][3] = 0.0;
        let expected = turned(&(&sds[0] * 0.2 + &sds[1] * 0.3 + &sds[2] * 0.5));
        assert!(
            relative_error(&tight(&sds.each_ref().map(turned), &[0.2, 0.3, 0.5]), &expected) < 1e-5
        );
    }
}

#[test]
fn two_gaussians_meet_on_their_geodesic_to_1e_4() {
    for seed in 0..10 {
        let [a, b] = [seed, seed + 100]
            .map(|seed| random_matrix(6, seed))
            .map(|m| &m * m.transpose() + Matrix::identity(6, 6) * 0.1);
        let (half, inverse) = (root(&a), root(&a).try_inverse().unwrap());
        let transport = &inverse * root(&(&half * &b * &half)) * &inverse;
        let map = Matrix::identity(6, 6) * 0.7 + transport * 0.3;
        assert!(relative_error(&tight(&[a.clone(), b], &[0.7, 0.3]), &(&map * a * &map)) < 1e-4);
    }
}

#[test]
fn singular_posteriors_meet_the_fixed_point_equation_to_1e_4() {
    let (candidates, mut rng) = (square(12), generator(1, "test", 0));
    let sites: Vec<_> = (0..4).map(|_| random_site(&candidates, Family::Rbf, &mut rng)).collect();
    let matrices: Vec<Matrix> = sites.iter().map(|site| site.covariance.among(&all(144))).collect();
    assert!(matrices[0].symmetric_eigenvalues().min() < 1e-13, "the input should be singular");
    let residual = |centre: &Matrix| {
        let half = root(centre);
        relative_error(&matrices.iter().map(|m| root(&(&half * m * &half)) / 4.0).sum(), centre)
    };
    assert!(residual(&covariance(&sites, &[0.25; 4], Tolerances::TIGHT)) < 1e-4);
    assert!(residual(&covariance(&sites, &[0.25; 4], Tolerances::DEFAULT)) < 1e-2);
    assert!(
        residual(&(matrices.iter().sum::<Matrix>() / 4.0)) > 0.05,
        "a plain average should fail"
    );
}

#[test]
fn it_is_semidefinite_and_the_same_on_a_subset() {
    for seed in 0..8 {
        let (candidates, mut rng) = (square(10), generator(seed, "test", 0));
        let sites: Vec<_> =
            (0..3).map(|_| random_site(&candidates, Family::Matern52, &mut rng)).collect();
        let (weights, subset) = ([0.6, 0.3, 0.1], [3, 17, 50, 51, 99]);
        let part =
            barycenter(&sites.iter().collect::<Vec<_>>(), &weights, &subset, &Tolerances::DEFAULT);
        let whole = covariance(&sites, &weights, Tolerances::DEFAULT);
        assert!(whole.symmetric_eigenvalues().min() > -1e-6 * whole.amax());
        assert!(
            relative_error(&part.covariance, &whole.select_rows(&subset).select_columns(&subset))
                < 1e-3
        );
    }
}

#[test]
fn a_certain_site_quarters_the_variance_of_the_other() {
    let spread = random_matrix(5, 1) * random_matrix(5, 1).transpose();
    assert!(
        relative_error(&tight(&[spread.clone(), Matrix::zeros(5, 5)], &[0.5; 2]), &(spread / 4.0))
            < 1e-5
    );
    assert_eq!(tight(&[Matrix::zeros(5, 5), Matrix::zeros(5, 5)], &[0.5; 2]), Matrix::zeros(5, 5));
}
