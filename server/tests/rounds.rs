//! The state machine, on virtual time.

use std::sync::Arc;
use std::time::Duration;

use cokg_common::kernel::{Family, Kernel};
use cokg_common::linalg::Matrix;
use cokg_common::protocol::{BatchProgress, Bench, Instruction, Progress, SiteName, Survey};
use cokg_common::study::{Goal, MAX_SITES};
use cokg_common::wire::{encode_posterior, v1};
use cokg_server::planner::Round;
use cokg_server::rounds::{Coordinator, Ledger, Refusal};

use self::models::*;

#[allow(dead_code, reason = "the planner's tests use the rest")]
#[path = "../planner/tests/planner/models.rs"]
mod models;

struct Scene {
    coordinator: Coordinator,
}

fn name(site: usize) -> SiteName {
    SiteName::numbered(site)
}

fn finished(round: u32) -> Progress {
    Progress { finished_round: round, revision: round.into(), ..Progress::default() }
}

fn request(survey: &Survey, progress: Progress) -> v1::ReportRequest {
    let length_scales = survey.priors[0].length_scales.clone();
    let (kernel, points) =
        (Kernel { length_scales, ..kernel(Family::Matern52) }, Matrix::from_element(1, 2, 0.3));
    let posterior = encode_posterior(
        &conditioned(&survey.candidates, kernel, &points, &hills(&points)),
        Goal::Maximize,
    );
    v1::ReportRequest {
        progress: Some(progress),
        round: survey.round,
        posterior: Some(posterior),
        ..Default::default()
    }
}

impl Scene {
    fn resume(settings: &str, ledger: Option<Ledger>) -> Result<Self, String> {
        let study = Arc::new(study(&format!("candidates = {{ grid = 4 }}\n{settings}")));
        let ledger = ledger.unwrap_or_else(|| Ledger::new(&study, "test".into()));
        Ok(Self {
            coordinator: Coordinator::new(study, ledger).map_err(|error| error.to_string())?,
        })
    }

    fn new(settings: &str, sites: usize) -> Self {
        let mut scene = Self::resume(settings, None).unwrap();
        (1..=sites).for_each(|site| drop(scene.coordinator.join(&name(site)).unwrap()));
        assert!(!scene.closes(0));
        scene
    }

    fn next(&mut self, site: usize, progress: Progress) -> Instruction {
        self.coordinator.next(&name(site), progress).unwrap()
    }

    fn survey(&mut self, site: usize, progress: Progress) -> Survey {
        match self.next(site, progress) {
            Instruction::Survey(survey) => survey,
            other => panic!("expected a survey, not {other:?}"),
        }
    }

    fn report(&mut self, sites: &[usize], progress: Progress) {
        for site in sites {
            let report = request(&self.survey(*site, progress.clone()), progress.clone());
            self.coordinator.report(&name(*site), report).unwrap();
        }
    }

    fn close(&mut self, second: u64) -> Option<Round> {
        let round = self.coordinator.advance(Duration::from_secs(second)).plan?;
        self.coordinator.planned(round.plan());
        assert!(
            self.coordinator.advance(Duration::from_secs(second)).store,
            "a plan must be stored"
        );
        Some(round)
    }

    fn closes(&mut self, second: u64) -> bool {
        self.close(second).is_some()
    }
}

#[test]
fn by_default_a_round_waits_for_every_site() {
    let mut scene = Scene::new("agents = 3", 2);
    scene.report(&[1], finished(0));
    assert!(!scene.closes(1_000_000));
    assert_eq!(
        scene.coordinator.status().summary(),
        "Round 1 of 30 is waiting for site-2, 1 site(s) yet to join."
    );
    scene.coordinator.join(&name(3)).unwrap();
    scene.report(&[2, 3], finished(0));
    assert!(scene.closes(1_000_000));
}

#[test]
fn a_quorum_closes_the_round_after_the_grace_period() {
    let mut scene = Scene::new("agents = 3\nquorum = 2\ngrace = '10s'", 3);
    scene.report(&[1], finished(0));
    assert!(!scene.closes(100));
    scene.report(&[2], finished(0));
    assert!(!scene.closes(200) && !scene.closes(209) && scene.closes(210));
}

#[test]
fn the_deadline_needs_one_ready_site() {
    let mut scene = Scene::new("agents = 3\ndeadline = '1m'", 3);
    scene.report(&[1], finished(0));
    assert!(!scene.closes(59) && scene.closes(60));
    assert!(!scene.closes(1000));
}

#[test]
fn a_busy_site_informs_the_round_and_its_point_is_pending() {
    let mut scene = Scene::new("agents = 2\nquorum = 1", 2);
    scene.report(&[1, 2], finished(0));
    assert!(scene.closes(0));
    let Instruction::Evaluate(slow) = scene.next(2, finished(0)) else { panic!() };
    scene.report(&[1], finished(1));
    assert!(!scene.closes(1), "the busy site's posterior is worth a moment");
    scene.report(&[2], Progress { evaluating_round: 1, ..finished(0) });
    let round = scene.close(1).unwrap();
    let pending: Vec<_> = round.history.pending().map(|held| held.point.clone()).collect();
    assert_eq!(
        (round.sites.len(), round.slots, pending),
        (2, vec![0], vec![slow.single().unwrap().point])
    );
}

#[test]
fn a_result_after_its_round_closed_is_used_in_the_next() {
    let mut scene = Scene::new("agents = 2\nquorum = 1", 2);
    let stale = request(&scene.survey(2, finished(0)), finished(0));
    scene.report(&[1], finished(0));
    assert!(scene.closes(0));
    scene.coordinator.report(&name(2), stale).unwrap();
    assert_eq!(scene.survey(2, finished(0)).round, 2);
    scene.report(&[1], finished(1));
    assert!(!scene.closes(1) && !scene.closes(20), "a site that was late is waited for");
    scene.report(&[2], finished(0));
    assert_eq!(scene.close(21).unwrap().slots, [0, 1]);
}

#[test]
fn a_restart_keeps_assignments_and_asks_for_posteriors_again() {
    let mut scene = Scene::new("agents = 2", 2);
    scene.report(&[1, 2], finished(0));
    assert!(scene.closes(0));
    let given = scene.next(2, finished(0));
    scene.report(&[1], finished(1));
    let mut scene = Scene::resume("agents = 2", Some(scene.coordinator.ledger().clone())).unwrap();
    assert!(matches!(given, Instruction::Evaluate(_)) && scene.next(2, finished(0)) == given);
    assert_eq!(scene.survey(1, finished(1)).round, 2);
}

#[test]
fn a_changed_study_is_refused_by_name_and_more_rounds_reopen_it() {
    let mut scene = Scene::new("agents = 1\nrounds = 2", 1);
    for round in 0..=2 {
        scene.report(&[1], finished(round));
        assert!(scene.closes(0));
    }
    assert!(matches!(scene.next(1, finished(2)), Instruction::Done(answer) if answer.rounds == 2));
    let resume = |settings| Scene::resume(settings, Some(scene.coordinator.ledger().clone()));
    assert!(
        resume("agents = 1\nrounds = 2\nseed = 9")
            .err()
            .unwrap()
            .contains("seed was 1 and is now 9")
    );
    assert!(resume("agents = 1\nrounds = 1").unwrap().coordinator.answer().is_some());
    assert_eq!(resume("agents = 1\nrounds = 5").unwrap().survey(1, finished(2)).round, 3);
}

#[test]
fn a_site_that_leaves_is_not_waited_for_until_it_returns() {
    let mut scene = Scene::new("agents = 2", 2);
    scene.coordinator.leave(&name(2));
    scene.report(&[1], finished(0));
    assert!(scene.closes(0));
    assert!(matches!(scene.coordinator.next(&name(2), finished(0)), Err(Refusal::NotJoined)));
    scene.coordinator.join(&name(2)).unwrap();
    scene.report(&[1], finished(1));
    assert!(!scene.closes(0));
    scene.report(&[2], finished(0));
    assert!(scene.closes(0));
}

#[test]
fn a_stray_join_stalls_nothing_and_a_late_site_takes_part() {
    let mut scene = Scene::new("agents = 1", 2);
    scene.report(&[1], finished(0));
    assert!(scene.closes(0));
    scene.report(&[2], finished(0));
    scene.report(&[1], finished(1));
    assert_eq!(scene.close(0).unwrap().slots.len(), 2);
}

#[test]
fn a_corrected_failure_is_forgotten() {
    let outcomes = |flags: &[bool]| {
        let mut scene = Scene::new("agents = 1", 1);
        scene.report(&[1], finished(0));
        assert!(scene.closes(0));
        flags
            .iter()
            .for_each(|failed| scene.report(&[1], Progress { failed: *failed, ..finished(1) }));
        scene.close(0).unwrap().history
    };
    assert_eq!(outcomes(&[true, false]), outcomes(&[false]));
    assert_ne!(outcomes(&[true]), outcomes(&[false]));
}

#[test]
fn changed_records_are_surveyed_again() {
    let mut scene = Scene::new("agents = 2", 2);
    scene.report(&[1], finished(0));
    assert!(matches!(scene.next(1, finished(0)), Instruction::Wait { round: 1, missing_sites: 1 }));
    assert_eq!(scene.survey(1, Progress { revision: 5, ..finished(0) }).round, 1);
}

#[test]
fn the_study_ends_when_every_budget_is_spent() {
    let (mut scene, spent) =
        (Scene::new("agents = 2", 2), |round| Progress { budget_spent: true, ..finished(round) });
    scene.report(&[1], spent(0));
    scene.report(&[2], finished(0));
    assert_eq!(scene.close(0).unwrap().slots, [1]);
    scene.report(&[1], spent(0));
    scene.report(&[2], spent(1));
    assert!(scene.closes(0) && scene.coordinator.answer().unwrap().rounds == 1);
}

#[test]
fn weights_move_the_barycenter() {
    let chosen = |weights: &str| {
        let mut scene =
            Scene::new(&format!("agents = 2\nstrategy = 'barycenter-qkg'\nweights = {weights}"), 2);
        for (site, records) in [(1, 1), (2, 1000)] {
            let mut variances = vec![0.0; 16];
            variances[site] = 1.0;
            let mut posterior = dense(vec![0.0; 16], Matrix::from_diagonal(&variances.into()));
            posterior.records = records;
            let report = v1::ReportRequest {
                progress: None,
                round: 1,
                posterior: Some(encode_posterior(&posterior, Goal::Maximize)),
                ..Default::default()
            };
            scene.coordinator.report(&name(site), report).unwrap();
        }
        scene
            .close(0)
            .unwrap()
            .acquisition_values(&[1, 2].map(|at| vec![square(4).points()[at].clone()]))
    };
    let [first, second] = ["{ site-1 = 9 }", "'evidence'"].map(chosen);
    assert!(first[0] > 1.5 * first[1] && second[1] > 1.5 * second[0], "{first:?} {second:?}");
}

#[test]
fn sites_past_the_limit_are_refused() {
    let mut scene = Scene::new("", MAX_SITES);
    assert!(matches!(scene.coordinator.join(&name(0)), Err(Refusal::Full)));
    assert!(scene.coordinator.join(&name(1)).is_ok());
}

#[test]
fn a_study_that_runs_out_of_points_waits_for_the_last_results_and_then_stops() {
    let mut scene = Scene::new("agents = 2\nquorum = 1\nnoise = 'none'", 2);
    for round in 0..8 {
        scene.report(&[1, 2], finished(round));
        assert!(scene.closes(0));
    }
    scene.report(&[1], finished(8));
    scene.report(&[2], Progress { evaluating_round: 8, ..finished(7) });
    assert!(scene.closes(0) && scene.coordinator.answer().is_none());
    scene.report(&[1], finished(8));
    assert!(!scene.closes(1000), "the last point is still being evaluated");
    scene.report(&[2], finished(8));
    assert!(scene.closes(1000));
    let answer = scene.coordinator.answer().unwrap();
    assert!(answer.rounds == 8 && answer.warnings.concat().contains("nothing is left to learn"));
}

#[test]
fn a_site_with_a_large_batch_is_not_surveyed_again_after_every_result() {
    let mut scene = Scene::new("agents = 2\nquorum = 2\ndeadline = '1h'", 2);
    let with_results = |taken_round: u32, count: u32| {
        let batch = BatchProgress {
            round: 1,
            succeeded: (0..count).collect(),
            in_hand: (count..8).collect(),
            failed: Vec::new(),
        };
        let batches = vec![batch; taken_round as usize];
        let bench =
            Bench { taken_round, busy: taken_round > 0, room: 8, batches, ..Bench::default() };
        Progress { bench: Some(bench), revision: count.into(), ..Progress::default() }
    };
    scene.report(&[1, 2], with_results(0, 0));
    assert_eq!(scene.close(0).unwrap().slots.len(), 16);
    scene.report(&[1], with_results(1, 0));
    assert!(matches!(scene.next(1, with_results(1, 1)), Instruction::Wait { .. }));
    scene.survey(1, with_results(1, 2));
}
