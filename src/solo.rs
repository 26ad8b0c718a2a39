//! One model of records that need not be kept apart: a study of one site, with no coordinator.
//!
//! It exists only here. The protocol has no way to carry a record.

use std::sync::Arc;

use cokg_agent::{AgentError, Outcome, Settings, Site, Step, Store};
use cokg_common::candidates::Candidates;
use cokg_common::prior::SharedPrior;
use cokg_common::protocol::{Answer, Instruction, Survey};
use cokg_common::space::Point;
use cokg_common::study::{AnswerRule, NoiseRule, Strategy, Study};
use cokg_common::wire::decode_report;
use cokg_server::Tolerances;
use cokg_server::planning::{Outcomes, Report, Round};
use cokg_server::rounds::answer_of;

use crate::Error;

/// One point's gain is an integral over one variable, so it needs far fewer samples than a batch's.
const SAMPLES_FOR_ONE_POINT: usize = 256;

/// Results go in, wherever they come from, and points come out.
pub struct Solo {
    study: Study,
    site: Site,
    results: Vec<(Point, Outcome)>,
    /// How many of them the last plan had.
    planned_with: usize,
    outcomes: Outcomes,
    candidates: Vec<Point>,
    priors: Vec<SharedPrior>,
    tolerances: Tolerances,
}

impl Solo {
    /// With no result yet.
    pub fn new(mut study: Study) -> Result<Self, Error> {
        // The fused model of a single posterior is that posterior.
        (study.strategy, study.answer) = (Strategy::Fused, AnswerRule::Fused);
        let mut site = Site::open(Store::in_memory()?, Settings::default())?;
        site.accept(study.brief.clone())?;
        let (candidates, mut priors) = (study.first_candidates(), study.first_priors());
        priors.retain(|_| study.brief.noise != NoiseRule::FixedAfterWarmup);
        let (results, outcomes) = Default::default();
        let tolerances = Tolerances::DEFAULT;
        Ok(Self { study, site, results, planned_with: 0, outcomes, candidates, priors, tolerances })
    }

    /// For plans of one point each.
    pub fn one_at_a_time(mut self) -> Self {
        self.tolerances.samples = SAMPLES_FOR_ONE_POINT;
        self.tolerances.boost_budget = SAMPLES_FOR_ONE_POINT;
        self
    }

    /// Takes note of how an evaluation ended.
    pub fn tell(&mut self, point: Point, outcome: Outcome) {
        self.outcomes.note(point.clone(), outcome.has_failed(), self.study.brief.noise);
        self.results.extend((!outcome.has_failed()).then_some((point, outcome)));
    }

    /// Brings the candidates and the prior up to date, if results have come from points that no plan
    /// chose. Otherwise the next plan would see those only through the candidates near them.
    pub fn catch_up(&mut self, number: u32) -> Result<(), Error> {
        let fresh = &self.results[self.planned_with..];
        if fresh.iter().any(|(point, _)| !self.candidates.contains(point)) {
            self.plan(number, 0, Vec::new())?;
        }
        Ok(())
    }

    /// The answer so far, and up to `count` points beside those that are `pending`. The round's
    /// `number`, from 1, sets its randomness and the checks that are due.
    pub fn plan(
        &mut self,
        number: u32,
        count: usize,
        pending: Vec<Point>,
    ) -> Result<(Answer, Vec<Point>), Error> {
        let brief = &self.study.brief;
        self.site.import_outcomes(self.results.clone())?;
        self.planned_with = self.results.len();
        let candidates = Arc::new(Candidates::new(&brief.space, self.candidates.clone()));
        let survey = Survey {
            round: number,
            candidates: candidates.clone(),
            priors: self.priors.clone(),
            warnings: Vec::new(),
        };
        let instruction = Instruction::Survey(survey.clone()).to_wire(brief);
        let Step::Report(report) = self.site.follow(instruction)? else {
            unreachable!("a survey is answered with a report");
        };
        let posteriors = decode_report(*report, brief, &survey).map_err(AgentError::from)?;
        let report = |(outcome, posterior)| Report {
            site: "all".into(),
            weight: 1.0,
            disagreement: None,
            candidates: candidates.clone(),
            prior: survey.priors.get::<usize>(outcome).cloned(),
            posterior: Arc::new(posterior),
            in_hand: pending.clone(),
            by_hand: false,
        };
        let mut reports = posteriors.into_iter().enumerate().map(|entry| vec![report(entry)]);
        let mut plan = Round {
            method: Arc::new(self.study.method()),
            number,
            reports: reports.next().unwrap_or_default(),
            further_reports: reports.collect(),
            ready: vec![0; count],
            pending: pending.clone(),
            outcomes: self.outcomes.clone(),
            tolerances: self.tolerances,
        }
        .plan();
        let next = plan.surveys.remove(0);
        next.renew(&mut self.priors);
        if let Some(candidates) = next.candidates {
            self.candidates = candidates;
        }
        Ok((
            answer_of(&plan.answer, brief, number - 1),
            plan.points.into_iter().flatten().collect(),
        ))
    }
}
