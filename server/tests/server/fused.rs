use cokg_common::kernel::Family;
use cokg_common::linalg::{Matrix, Vector};
use cokg_common::posterior::Posterior;
use cokg_common::random::generator;
use cokg_server::central::Fused;
use rand::RngExt;

use crate::models::*;

/// Three sites with these offsets, and all their locations.
fn sites(offsets: [f64; 3], on_candidates: bool) -> (Vec<Posterior>, Matrix) {
    let (candidates, mut rng) = (square(9), generator(1, "test", 0));
    let place =
        |_, _| if on_candidates { f64::from(rng.random_range(0..9)) / 8.0 } else { rng.random() };
    let points = Matrix::from_fn(36, 2, place);
    let site = |index: usize| {
        let own = points.rows(12 * index, 12).into_owned();
        conditioned(
            &candidates,
            kernel(Family::Matern52),
            &own,
            &hills(&own).add_scalar(offsets[index]),
        )
    };
    ((0..3).map(site).collect(), points)
}

fn fuse(sites: &[Posterior]) -> Fused {
    Fused::new(&sites.iter().collect::<Vec<_>>(), &all(81)).unwrap()
}

/// One GP on all the records. The fused model's unknown level is a constant kernel.
fn pooled(points: &Matrix, at: &Matrix) -> (Vector, Matrix) {
    let kernel = kernel(Family::Matern52);
    let between = |a: &Matrix, b: &Matrix| kernel.between(a, b).add_scalar(9.0 * kernel.variance);
    let gain = between(at, points)
        * (between(points, points) + Matrix::identity(36, 36) * NOISE).try_inverse().unwrap();
    (&gain * hills(points), between(at, at) - gain * between(points, at))
}

#[test]
fn it_equals_pooling_the_records_to_1e_6_when_they_lie_on_candidates() {
    let (sites, points) = sites([0.0; 3], true);
    let (fused, (mean, covariance)) = (fuse(&sites), pooled(&points, square(9).features()));
    assert!((Vector::from_vec(fused.belief().mean) - mean).amax() < 1e-6);
    assert!((fused.belief().covariance - covariance).amax() < 1e-6);

    let elsewhere = Matrix::from_row_slice(2, 2, &[0.31, 0.77, 0.9, 0.04]);
    let (mean, covariance) = pooled(&points, &elsewhere);
    for (index, (found, variance)) in fused.predict(&elsewhere).into_iter().enumerate() {
        assert!(
            (found - mean[index]).abs() < 1e-6
                && (variance - covariance[(index, index)]).abs() < 1e-6
        );
    }
}

#[test]
fn it_is_close_to_pooling_when_they_do_not() {
    let (sites, points) = sites([0.0; 3], false);
    let (mean, covariance) = pooled(&points, square(9).features());
    let belief = fuse(&sites).belief();
    assert!((Vector::from_vec(belief.mean) - mean).amax() < 0.02);
    assert!(relative_error(&belief.covariance, &covariance) < 0.01);
}

#[test]
fn offsets_between_sites_leave_the_average_site() {
    let [plain, offset] =
        [[0.0; 3], [3.0, -1.0, 1.0]].map(|offsets| fuse(&sites(offsets, false).0).belief().mean);
    assert!((Vector::from_vec(offset) - Vector::from_vec(plain)).add_scalar(-1.0).amax() < 0.08);
}

#[test]
fn a_dense_posterior_cannot_be_fused() {
    let other = dense(vec![0.0; 81], Matrix::identity(81, 81));
    assert!(Fused::new(&[&sites([0.0; 3], true).0[0], &other], &all(81)).is_none());
}
