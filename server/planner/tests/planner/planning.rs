//! Single rounds, from posteriors that are made by hand.

use std::sync::Arc;

use cokg_common::kernel::Family;
use cokg_common::linalg::{Matrix, Vector};
use cokg_common::posterior::Posterior;
use cokg_common::prior::SharedPrior;
use cokg_planner::{Evaluation, History, Report, Request, Round, Site, State, Tolerances};

use crate::models::*;

fn round_under(priors: Vec<SharedPrior>, settings: &str, posteriors: Vec<Posterior>) -> Round {
    let candidates = posteriors[0].covariance.update().unwrap().candidates.clone();
    let request = Request { candidates, priors };
    let site = |(number, posterior): (usize, Posterior)| Site {
        name: number.to_string(),
        by_hand: false,
        differed: 0,
        request: request.clone(),
        reports: vec![Report { posterior: Arc::new(posterior), weight: 1.0 }],
    };
    Round {
        method: Arc::new(study(&format!("candidates = {{ grid = 5 }}\n{settings}")).method()),
        number: 1,
        slots: all(posteriors.len()),
        sites: (1..).zip(posteriors).map(site).collect(),
        request,
        history: History::default(),
        tolerances: Tolerances::DEFAULT,
    }
}

fn round(settings: &str, posteriors: Vec<Posterior>) -> Round {
    round_under(Vec::new(), settings, posteriors)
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
    let prior = SharedPrior { length_scales: vec![0.4, 0.5], ..SharedPrior::initial(2) };
    let mut round = round_under(vec![prior], "", vec![reading(5, [0.0, 0.0], 1, 0.0); 2]);
    assert!(round.plan().findings[0].is_flat);
    let slope = (0..25).map(f64::from).collect();
    round.sites[1].reports[0].posterior = Arc::new(dense(slope, Matrix::identity(25, 25)));
    assert!(!round.plan().findings[0].is_flat);
}

#[test]
fn a_site_on_its_own_passes_over_a_point_in_hand_if_none_may_be_repeated() {
    let sure = vec![reading(5, [0.0, 0.0], 20, 500.0)];
    let mut round = round("strategy = 'independent'\nnoise = 'none'", sure);
    let point = round.plan().points.pop().unwrap().unwrap();
    let held = Evaluation {
        site: Some("2".into()),
        round: 1,
        point: point.clone(),
        state: State::Pending,
    };
    round.history.evaluations.push(held);
    assert_ne!(round.plan().points.pop().unwrap().unwrap(), point);
}
