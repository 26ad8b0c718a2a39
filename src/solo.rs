//! One model of records that need not be kept apart: a study of one site, with no coordinator.
//!
//! It exists only here. The protocol has no way to carry a record.

use std::sync::Arc;

use cokg_agent::{AgentError, Outcome, Settings, Site, Step, Store};
use cokg_common::candidates::Candidates;
use cokg_common::protocol::{Answer, Instruction, Survey};
use cokg_common::space::Point;
use cokg_common::study::Method;
use cokg_common::study::{AnswerRule, Brief, MAX_OUTCOMES, NoiseRule, Strategy, Study};
use cokg_common::wire::decode_report;
use cokg_server::planner::{
    self, Evaluation, History, OutcomeSet, Report, Request, Round, State, Tolerances,
};
use cokg_server::rounds::answer_of;

use crate::Error;

/// The name of the one site.
const SITE: &str = "all";

/// Results go in, wherever they come from, and points come out. It plans as a coordinator does.
pub struct Solo {
    brief: Brief,
    method: Arc<Method>,
    site: Site,
    /// The results that the site has yet to be given.
    new_results: Vec<(Point, Outcome)>,
    history: History,
    request: Request,
}

fn evaluation(point: Point, state: State) -> Evaluation {
    Evaluation { site: Some(SITE.into()), round: 0, point, state }
}

impl Solo {
    /// With no result yet.
    pub fn new(mut study: Study) -> Result<Self, Error> {
        // The fused model of a single posterior is that posterior.
        (study.strategy, study.answer) = (Strategy::Fused, AnswerRule::Fused);
        let mut site = Site::open(Store::in_memory()?, Settings::default())?;
        site.accept(study.brief.clone())?;
        let method = Arc::new(Method { has_private_records: false, ..study.method() });
        let candidates = Arc::new(Candidates::new(&study.brief.space, study.first_candidates()));
        let mut request = Request { candidates, priors: study.first_priors() };
        request.priors.retain(|_| study.brief.noise != NoiseRule::FixedAfterWarmup);
        let (new_results, history) = Default::default();
        Ok(Self { brief: study.brief, method, site, new_results, history, request })
    }

    /// Takes note of how an evaluation ended.
    pub fn tell(&mut self, point: Point, outcome: Outcome) {
        let measured =
            (0..MAX_OUTCOMES).map(|at| OutcomeSet::from(outcome.get(at).is_some()) << at);
        let state =
            if outcome.has_failed() { State::Failed } else { State::Succeeded(measured.sum()) };
        self.history.note(evaluation(point.clone(), state), self.brief.noise);
        self.new_results.push((point, outcome));
    }

    /// The answer so far, and up to `count` points beside those that are `pending`. The round's
    /// `number`, from 1, sets its randomness and the checks that are due.
    pub fn plan(
        &mut self,
        number: u32,
        count: usize,
        pending: &[Point],
    ) -> Result<(Answer, Vec<Point>), Error> {
        let (results, candidates) =
            (std::mem::take(&mut self.new_results), self.request.candidates.points());
        let are_all_candidates = results
            .iter()
            .all(|(point, outcome)| outcome.has_failed() || candidates.contains(point));
        self.site.add_new_results(results)?;
        // A result at a point that no plan chose would be seen only through the candidates near it. A
        // round without slots first makes it a candidate.
        if !are_all_candidates {
            self.round(number, 0, pending)?;
        }
        self.round(number, count, pending)
    }

    /// The results that the last plan took to be wild, by their positions among all that were told.
    #[doc(hidden)]
    pub fn questioned(&self) -> Vec<usize> {
        self.site.questioned().into_iter().map(|number| number - 1).collect()
    }

    fn round(
        &mut self,
        number: u32,
        count: usize,
        pending: &[Point],
    ) -> Result<(Answer, Vec<Point>), Error> {
        let (method, request, reports) =
            (self.method.clone(), self.request.clone(), self.reports(number)?);
        let (mut history, checks) = (self.believed_history(), self.checks(count, pending));
        let in_hand = pending.iter().chain(&checks);
        history.evaluations.extend(in_hand.map(|at| evaluation(at.clone(), State::Pending)));
        let site = planner::Site {
            name: SITE.into(),
            by_hand: false,
            differed: 0,
            request: request.clone(),
            reports,
        };
        let (sites, slots, tolerances) =
            (vec![site], vec![0; count - checks.len()], Tolerances::DEFAULT);
        let mut plan = Round { method, number, request, sites, slots, history, tolerances }.plan();
        self.history.renew(plan.answer.points());
        self.request = plan.requests.remove(0);
        let answer = answer_of(&plan.answer, &self.brief, number - 1);
        Ok((answer, checks.into_iter().chain(plan.points.into_iter().flatten()).collect()))
    }

    /// The history, without the results that the site has set aside.
    fn believed_history(&self) -> History {
        let (mut history, set_aside) = (self.history.clone(), self.site.points_set_aside());
        history.confirm(SITE, |point| {
            let (_, held) = set_aside.iter().find(|(other, _)| *other == point)?;
            Some((0..).zip(held).map(|(at, is_held)| OutcomeSet::from(*is_held) << at).sum())
        });
        history
    }

    /// Up to `count` points to repeat because their results are in doubt. The site knows nothing of
    /// pending evaluations, so it may ask for a repeat that is under way.
    fn checks(&self, count: usize, pending: &[Point]) -> Vec<Point> {
        let due = self.site.due_checks().into_iter().map(|(_, point)| point);
        due.filter(|point| !pending.contains(point)).take(count).collect()
    }

    /// The site's report on each outcome, in answer to the present request.
    fn reports(&mut self, round: u32) -> Result<Vec<Report>, AgentError> {
        let Request { candidates, priors } = self.request.clone();
        let survey = Survey { round, candidates, priors, warnings: Vec::new() };
        let instruction = Instruction::Survey(survey.clone()).to_wire(&self.brief);
        let Step::Report(report) = self.site.follow(instruction)? else {
            unreachable!("a survey is answered with a report");
        };
        let posteriors = decode_report(*report, &self.brief, &survey)?.into_iter().map(Arc::new);
        Ok(posteriors.map(|posterior| Report { posterior, weight: 1.0 }).collect())
    }
}
