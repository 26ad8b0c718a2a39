//! Which points a round weighs, and when it spends an evaluation on the best point itself.

use std::sync::Arc;

use cokg_common::kernel::Family;
use cokg_common::linalg::{Matrix, Vector};
use cokg_common::posterior::Posterior;
use cokg_common::protocol::SiteName;
use cokg_server::Tolerances;
use cokg_server::planning::{Outcomes, Plan, Report, Round};

use crate::models::*;

const PEAK: [f64; 2] = [0.25, 0.0];

fn plan(settings: &str, number: u32, posteriors: Vec<Posterior>, outcomes: Outcomes) -> Plan {
    let report = |(site, posterior): (usize, Posterior)| Report {
        site: SiteName::numbered(site),
        candidates: posterior.covariance.update().unwrap().candidates.clone(),
        posterior: Arc::new(posterior),
    };
    Round {
        study: Arc::new(study(&format!("candidates = {{ grid = 5 }}\n{settings}"))),
        number,
        ready: all(posteriors.len()),
        reports: (1..).zip(posteriors).map(report).collect(),
        pending: Vec::new(),
        outcomes,
        tolerances: Tolerances::DEFAULT,
    }
    .plan()
}

fn reading(side: usize, point: [f64; 2], times: usize, value: f64) -> Posterior {
    let points = Matrix::from_fn(times, 2, |_, axis| point[axis]);
    conditioned(&square(side), kernel(Family::Matern52), &points, &Vector::repeat(times, value))
}

/// Which of four sites are sent to a peak that each has read so often that no acquisition would.
fn sent_to_the_peak(settings: &str, number: u32, results_there: usize) -> Vec<usize> {
    let mut outcomes = Outcomes::default();
    (0..results_there).for_each(|_| outcomes.note(PEAK.to_vec(), false));
    let plan = plan(settings, number, vec![reading(5, PEAK, 20, 1.0); 4], outcomes);
    assert_eq!((plan.answer.point, plan.points.len()), (PEAK.to_vec(), 4));
    (0..4).filter(|site| plan.points[*site] == PEAK).collect()
}

#[test]
fn a_site_with_a_flat_mean_does_not_narrow_the_search() {
    let sites = vec![reading(20, [1.0, 1.0], 1, 4.0), reading(20, [0.0, 0.0], 1, 0.0)];
    let points = plan("", 1, sites, Outcomes::default()).points;
    assert!(points[0][0] > 0.6 && points[0][1] > 0.6, "{points:?}");
}

#[test]
fn a_lone_site_that_expects_no_gain_goes_where_it_knows_least() {
    let sure = vec![reading(5, [0.0, 0.0], 20, 500.0)];
    assert_eq!(plan("strategy = 'independent'", 1, sure, Outcomes::default()).points, [[1.0, 1.0]]);
}

#[test]
fn one_evaluation_in_eight_checks_the_answer_and_sites_take_turns() {
    for strategy in ["strategy = 'co-kg'", "strategy = 'fused'"] {
        let checkers = (1..=12).flat_map(|number| sent_to_the_peak(strategy, number, 1));
        assert_eq!(checkers.collect::<Vec<_>>(), [0, 0, 1, 1, 1, 2]);
    }
}

#[test]
fn checks_end_once_the_answer_has_six_results() {
    assert_eq!([5, 6].map(|results| sent_to_the_peak("", 2, results).len()), [1, 0]);
}

#[test]
fn the_papers_preset_makes_no_check() {
    assert!(sent_to_the_peak("preset = 'paper'", 2, 1).is_empty());
}
