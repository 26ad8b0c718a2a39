//! The baseline that shares raw data: one model fitted to every record, and q-KG on it.
//!
//! It exists only here. The protocol has no way to carry a record.

use std::sync::Arc;

use cokg_agent::{AgentError, Settings, Site, Step, Store};
use cokg_common::candidates::Candidates;
use cokg_common::protocol::{Answer, Instruction, Survey};
use cokg_common::study::{AnswerRule, MAX_BATCH, NoiseRule, Strategy};
use cokg_common::wire::decode_report;
use cokg_server::Tolerances;
use cokg_server::planning::{Outcomes, Report, Round};
use cokg_server::rounds::answer_of;

use super::Trial;
use crate::Error;

pub(super) fn run(trial: &mut Trial) -> Result<Vec<Answer>, Error> {
    // The fused model of a single posterior is that posterior.
    let mut study = (*trial.study).clone();
    (study.strategy, study.answer) = (Strategy::Fused, AnswerRule::Fused);
    let method = Arc::new(study.method());
    let (brief, space) = (&study.brief, &study.brief.space);
    let mut pool = Site::open(Store::in_memory()?, Settings::default())?;
    pool.accept(brief.clone())?;
    trial.labs.iter_mut().try_for_each(|lab| lab.work(trial.problem, brief))?;

    let (mut points, mut outcomes, mut answers) =
        (study.first_candidates(), Outcomes::default(), Vec::new());
    let mut priors = study.first_priors();
    priors.retain(|_| brief.noise != NoiseRule::FixedAfterWarmup);
    // Nothing is private here, so the warm-up counts as evaluated too.
    for (point, _) in trial.labs.iter().flat_map(|lab| &lab.results) {
        outcomes.note(point.clone(), false, brief.noise);
    }
    let points_per_round = (study.agents * brief.batch as usize).min(MAX_BATCH);
    for number in 1..=brief.rounds + 1 {
        pool.import_outcomes(trial.labs.iter().flat_map(|lab| lab.results.clone()).collect())?;
        let candidates = Arc::new(Candidates::new(space, points.clone()));
        let survey = Survey {
            round: number,
            candidates: candidates.clone(),
            priors: priors.clone(),
            warnings: Vec::new(),
        };
        let Step::Report(report) =
            pool.follow(Instruction::Survey(survey.clone()).to_wire(brief))?
        else {
            break;
        };
        let posteriors = decode_report(*report, brief, &survey).map_err(AgentError::from)?;
        let report = |(outcome, posterior)| Report {
            site: "all".into(),
            weight: 1.0,
            disagreement: None,
            candidates: candidates.clone(),
            prior: survey.priors.get::<usize>(outcome).cloned(),
            posterior: Arc::new(posterior),
            in_hand: Vec::new(),
            by_hand: false,
        };
        let mut reports = posteriors.into_iter().enumerate().map(|entry| vec![report(entry)]);
        let mut plan = Round {
            method: method.clone(),
            number,
            reports: reports.next().unwrap_or_default(),
            further_reports: reports.collect(),
            ready: vec![0; if number <= brief.rounds { points_per_round } else { 0 }],
            pending: Vec::new(),
            outcomes: outcomes.clone(),
            tolerances: Tolerances::DEFAULT,
        }
        .plan();
        answers.push(answer_of(&plan.answer, brief, number - 1));
        for (slot, point) in plan.points.into_iter().flatten().enumerate() {
            let lab = &mut trial.labs[slot % study.agents];
            let failed = lab.read(trial.problem, brief, point.clone())?.has_failed();
            outcomes.note(point, failed, brief.noise);
        }
        let next = plan.surveys.remove(0);
        next.renew(&mut priors);
        points = next.candidates.unwrap_or(points);
    }
    Ok(answers)
}
