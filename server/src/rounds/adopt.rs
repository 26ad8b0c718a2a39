//! Turning a round's plan into assignments, an answer and the next survey.

use std::sync::Arc;

use cokg_common::candidates::Candidates;
use cokg_common::protocol::{Answer, Assignment, SiteName};
use cokg_common::study::Strategy;

use super::ledger::Presence;
use super::{Coordinator, warnings};
use crate::planning::{NextSurvey, Plan};

impl Coordinator {
    /// Adopts the plan of the round that [`Self::advance`] closed.
    pub fn planned(&mut self, plan: Plan) {
        let Some(takers) = self.planning.take() else { return };
        self.regulars = std::mem::take(&mut self.reports).into_keys().collect();
        (self.opened, self.quorum_since, self.unsaved) = (None, None, true);
        for (position, site) in self.regulars.iter().enumerate() {
            let found = plan.disagreements.iter().find(|(report, _)| *report == position);
            self.ledger.seats.entry(site.clone()).or_default().disagreement = found.map(|at| at.1);
        }

        self.ledger.outcomes.keep(&plan.answer.point);
        let mut answer = self.answer_of(&plan);
        if plan.points.iter().all(Option::is_none) {
            let is_exhausted = !takers.is_empty();
            let mut seats = self.ledger.seats.values();
            let is_busy = seats.any(|seat| seat.evaluating && seat.presence == Presence::Present);
            // The round opens once more, for the results that are still to come.
            self.awaits_last_points = is_exhausted && is_busy && !self.awaits_last_points;
            self.ledger.done = !self.awaits_last_points;
            if is_exhausted && self.ledger.done {
                answer.warnings.push(warnings::EXHAUSTED.into());
            }
            self.ledger.answer = Some(answer);
            return;
        }
        (self.ledger.answer, self.awaits_last_points) = (Some(answer), false);
        for (site, point) in takers.into_iter().zip(plan.points) {
            let Some(point) = point else { continue };
            let seat = self.ledger.seats.entry(site).or_default();
            seat.assignment = Some(Assignment { round: self.ledger.round, point });
            (seat.evaluating, seat.failed) = (true, None);
        }
        self.ledger.round += 1;
        self.adopt_surveys(plan.surveys);
    }

    fn answer_of(&self, plan: &Plan) -> Answer {
        let best = &plan.answer;
        let predicted = self.study.brief.goal.sign() * best.predicted + 0.0;
        let mut answer =
            Answer::new(best.point.clone(), predicted, best.predicted_sd, self.ledger.round - 1);
        answer.evaluated = Some(best.evaluated);
        let warning =
            |site: &SiteName| warnings::disagreement(site, self.ledger.seats[site].disagreement?);
        answer.warnings.extend(self.regulars.iter().filter_map(warning));
        answer.warnings.extend(plan.is_flat.then(|| warnings::FLAT.into()));
        answer
    }

    fn adopt_surveys(&mut self, mut surveys: Vec<NextSurvey>) {
        if self.study.strategy == Strategy::Independent {
            for (site, next) in self.regulars.iter().zip(surveys) {
                let seat = self.ledger.seats.entry(site.clone()).or_default();
                seat.candidates = next.candidates.or(seat.candidates.take());
                seat.prior = next.prior.or(seat.prior.take());
            }
            return;
        }
        let Some(NextSurvey { candidates, prior }) = surveys.pop() else { return };
        self.ledger.prior = prior.or(self.ledger.prior.take());
        if let Some(points) = candidates {
            self.candidates = Arc::new(Candidates::new(&self.study.brief.space, points.clone()));
            self.ledger.candidates = Some(points);
        }
    }
}
