//! When a round spends an evaluation on the best point itself.

use std::sync::Arc;

use cokg_common::kernel::Family;
use cokg_common::linalg::Matrix;
use cokg_common::protocol::SiteName;
use cokg_server::Tolerances;
use cokg_server::planning::{Outcomes, Report, Round};

use crate::models::*;

const PEAK: [f64; 2] = [0.25, 0.0];

/// Which of four sites are sent to a peak that each has read so often that no acquisition would.
fn sent_to_the_peak(settings: &str, number: u32, results_there: usize) -> Vec<usize> {
    let (candidates, mut outcomes) = (square(5), Outcomes::default());
    (0..results_there).for_each(|_| outcomes.note(PEAK.to_vec(), false));
    let points = Matrix::from_fn(20, 2, |_, axis| PEAK[axis]);
    let posterior =
        Arc::new(conditioned(&candidates, kernel(Family::Matern52), &points, &hills(&points)));
    let report = |site| Report {
        site: SiteName::numbered(site),
        candidates: candidates.clone(),
        posterior: posterior.clone(),
    };
    let plan = Round {
        study: Arc::new(study(&format!("candidates = {{ grid = 5 }}\n{settings}"))),
        number,
        reports: (1..=4).map(report).collect(),
        ready: all(4),
        pending: Vec::new(),
        outcomes,
        tolerances: Tolerances::DEFAULT,
    }
    .plan();
    assert_eq!((plan.answer.point, plan.points.len()), (PEAK.to_vec(), 4));
    (0..4).filter(|site| plan.points[*site] == PEAK).collect()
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
