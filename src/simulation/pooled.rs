//! The baseline that shares raw data: one model fitted to every record, and q-KG on it.
//!
//! It exists only here. The protocol has no way to carry a record.

use std::sync::Arc;

use cokg_agent::{AgentError, Settings, Site, Step, Store};
use cokg_common::candidates::Candidates;
use cokg_common::protocol::{Answer, Instruction, Survey};
use cokg_common::study::{AnswerRule, MAX_BATCH, NoiseRule, Strategy};
use cokg_common::wire::decode_posterior;
use cokg_server::Tolerances;
use cokg_server::planning::{Outcomes, Report, Round};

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
    trial.labs.iter_mut().try_for_each(|lab| lab.work(trial.problem, space))?;

    let (mut points, mut outcomes, mut answers) =
        (study.first_candidates(), Outcomes::default(), Vec::new());
    let mut prior = study.first_prior().filter(|_| brief.noise != NoiseRule::FixedAfterWarmup);
    // Nothing is private here, so the warm-up counts as evaluated too.
    for (point, _) in trial.labs.iter().flat_map(|lab| &lab.results) {
        outcomes.note(point.clone(), false, brief.noise);
    }
    let points_per_round = (study.agents * brief.batch as usize).min(MAX_BATCH);
    for number in 1..=brief.rounds + 1 {
        pool.import(trial.labs.iter().flat_map(|lab| lab.results.clone()).collect())?;
        let candidates = Arc::new(Candidates::new(space, points.clone()));
        let survey = Survey {
            round: number,
            candidates: candidates.clone(),
            prior: prior.clone(),
            warnings: Vec::new(),
        };
        let Step::Report(report) =
            pool.follow(Instruction::Survey(survey.clone()).to_wire(brief.goal))?
        else {
            break;
        };
        let posterior = decode_posterior(report.posterior.unwrap_or_default(), brief, &survey);
        let posterior = Arc::new(posterior.map_err(AgentError::from)?);
        let mut plan = Round {
            method: method.clone(),
            number,
            reports: vec![Report {
                site: "all".into(),
                weight: 1.0,
                disagreement: None,
                candidates,
                prior: survey.prior,
                posterior,
                in_hand: Vec::new(),
                by_hand: false,
            }],
            ready: vec![0; if number <= brief.rounds { points_per_round } else { 0 }],
            pending: Vec::new(),
            outcomes: outcomes.clone(),
            tolerances: Tolerances::DEFAULT,
        }
        .plan();
        let best = plan.answer;
        let predicted = brief.goal.sign() * best.predicted;
        answers.push(Answer::new(best.point, predicted, best.predicted_sd, number - 1));
        for (slot, point) in plan.points.into_iter().flatten().enumerate() {
            let lab = &mut trial.labs[slot % study.agents];
            let failed = lab.read(trial.problem, space, point.clone())?.is_none();
            outcomes.note(point, failed, brief.noise);
        }
        let next = plan.surveys.remove(0);
        (points, prior) = (next.candidates.unwrap_or(points), next.prior.or(prior));
    }
    Ok(answers)
}
