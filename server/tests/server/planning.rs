//! Single rounds, from posteriors that are made by hand.

use std::sync::Arc;

use cokg_common::kernel::Family;
use cokg_common::linalg::{Matrix, Vector};
use cokg_common::posterior::Posterior;
use cokg_common::prior::SharedPrior;
use cokg_server::Tolerances;
use cokg_server::planning::{Outcomes, Report, Round};

use crate::models::*;

fn round(settings: &str, posteriors: Vec<Posterior>) -> Round {
    let report = |(site, posterior): (usize, Posterior)| Report {
        site: site.to_string(),
        weight: 1.0,
        disagreement: None,
        prior: None,
        candidates: posterior.covariance.update().unwrap().candidates.clone(),
        posterior: Arc::new(posterior),
        in_hand: Vec::new(),
        by_hand: false,
    };
    Round {
        method: Arc::new(study(&format!("candidates = {{ grid = 5 }}\n{settings}")).method()),
        number: 1,
        ready: all(posteriors.len()),
        reports: (1..).zip(posteriors).map(report).collect(),
        further_reports: Vec::new(),
        pending: Vec::new(),
        outcomes: Outcomes::default(),
        tolerances: Tolerances::DEFAULT,
    }
}

fn plan(settings: &str, posteriors: Vec<Posterior>) -> Vec<Vec<f64>> {
    round(settings, posteriors).plan().points.into_iter().flatten().collect()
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

#[test]
fn results_are_not_all_the_same_if_those_of_a_dense_report_differ() {
    let mut round = round("", vec![reading(5, [0.0, 0.0], 1, 0.0); 2]);
    let prior = SharedPrior { length_scales: vec![0.4, 0.5], ..SharedPrior::initial(2) };
    round.reports.iter_mut().for_each(|report| report.prior = Some(prior.clone()));
    assert!(round.plan().findings[0].is_flat);
    let slope = (0..25).map(f64::from).collect();
    round.reports[1].posterior = Arc::new(dense(slope, Matrix::identity(25, 25)));
    assert!(!round.plan().findings[0].is_flat);
}

#[test]
fn a_site_on_its_own_passes_over_a_point_in_hand_if_none_may_be_repeated() {
    let sure = vec![reading(5, [0.0, 0.0], 20, 500.0)];
    let mut round = round("strategy = 'independent'\nnoise = 'none'", sure);
    round.pending.extend(round.plan().points.pop().unwrap());
    assert!(!round.pending.contains(&round.plan().points.pop().unwrap().unwrap()));
}
