//! Which points a round weighs when each site has its own prior.

use std::sync::Arc;

use cokg_common::kernel::Family;
use cokg_common::linalg::{Matrix, Vector};
use cokg_common::posterior::Posterior;
use cokg_server::Tolerances;
use cokg_server::planning::{Outcomes, Report, Round};

use crate::models::*;

fn plan(settings: &str, posteriors: Vec<Posterior>) -> Vec<Vec<f64>> {
    let report = |(site, posterior): (usize, Posterior)| Report {
        site: site.to_string(),
        weight: 1.0,
        disagreement: None,
        prior: None,
        candidates: posterior.covariance.update().unwrap().candidates.clone(),
        posterior: Arc::new(posterior),
    };
    Round {
        method: Arc::new(study(&format!("candidates = {{ grid = 5 }}\n{settings}")).method()),
        number: 1,
        ready: all(posteriors.len()),
        reports: (1..).zip(posteriors).map(report).collect(),
        pending: Vec::new(),
        outcomes: Outcomes::default(),
        tolerances: Tolerances::DEFAULT,
    }
    .plan()
    .points
    .into_iter()
    .flatten()
    .collect()
}

fn reading(side: usize, point: [f64; 2], times: usize, value: f64) -> Posterior {
    let points = Matrix::from_fn(times, 2, |_, axis| point[axis]);
    conditioned(&square(side), kernel(Family::Matern52), &points, &Vector::repeat(times, value))
}

#[test]
fn a_site_with_a_flat_mean_does_not_narrow_the_search() {
    let sites = vec![reading(20, [1.0, 1.0], 1, 4.0), reading(20, [0.0, 0.0], 1, 0.0)];
    let points = plan("", sites);
    assert!(points[0][0] > 0.6 && points[0][1] > 0.6, "{points:?}");
}

#[test]
fn a_lone_site_that_expects_no_gain_goes_where_it_knows_least() {
    let sure = vec![reading(5, [0.0, 0.0], 20, 500.0)];
    assert_eq!(plan("strategy = 'independent'", sure), [[1.0, 1.0]]);
}
