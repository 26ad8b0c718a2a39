//! The baseline that shares raw data: one model fitted to every record, and q-KG on it.
//!
//! It exists only here. The protocol has no way to carry a record.

use std::sync::Arc;

use cokg_agent::{AgentError, Settings, Site, Step, Store};
use cokg_common::candidates::Candidates;
use cokg_common::posterior::Posterior;
use cokg_common::protocol::{Answer, Instruction, SiteName, Survey};
use cokg_common::study::{AnswerRule, Strategy};
use cokg_server::Tolerances;
use cokg_server::planning::{Outcomes, Report, Round};

use super::Trial;
use crate::Error;

pub(super) fn run(trial: &mut Trial) -> Result<Vec<Answer>, Error> {
    // The fused model of a single posterior is that posterior.
    let mut study = (*trial.study).clone();
    (study.strategy, study.answer) = (Strategy::Fused, AnswerRule::Fused);
    let study = Arc::new(study);
    let (brief, space) = (&study.brief, &study.brief.space);
    let mut pool = Site::open(Store::in_memory()?, Settings::default())?;
    pool.accept(brief.clone())?;
    trial.labs.iter_mut().try_for_each(|lab| lab.work(trial.problem, space))?;

    let (mut points, mut outcomes, mut answers) =
        (study.first_candidates(), Outcomes::default(), Vec::new());
    for number in 1..=brief.rounds + 1 {
        pool.import(trial.labs.iter().flat_map(|lab| lab.results.clone()).collect())?;
        let candidates = Arc::new(Candidates::new(space, points.clone()));
        let survey = Survey { round: number, candidates: candidates.clone(), prior: None };
        let Step::Report(report) = pool.follow(Instruction::Survey(survey.clone()).into())? else {
            break;
        };
        let posterior = Posterior::from_wire(report.posterior.unwrap_or_default(), brief, &survey);
        let posterior = Arc::new(posterior.map_err(AgentError::from)?);
        let mut plan = Round {
            study: study.clone(),
            number,
            reports: vec![Report { site: SiteName::numbered(1), candidates, posterior }],
            ready: vec![0; if number <= brief.rounds { study.agents } else { 0 }],
            pending: Vec::new(),
            outcomes: outcomes.clone(),
            tolerances: Tolerances::DEFAULT,
        }
        .plan();
        for (lab, point) in trial.labs.iter_mut().zip(plan.points) {
            outcomes.note(point.clone(), lab.read(trial.problem, space, point)?.is_none());
        }
        points = plan.candidates.pop().unwrap_or(points);
        answers.push(plan.answer);
    }
    Ok(answers)
}
