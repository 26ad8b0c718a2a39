//! Closing a round, and turning its plan into batches, an answer and the next survey.

use std::sync::Arc;

use cokg_common::candidates::Candidates;
use cokg_common::protocol::{Answer, SiteName};
use cokg_common::space::Point;
use cokg_common::study::{MAX_BATCH, Strategy};

use super::seat::{Presence, Seat};
use super::turn::Event;
use super::{Coordinator, answer_of, warnings};
use crate::Tolerances;
use crate::planning::{Finding, NextSurvey, Plan, Round};

/// Whom a closed round is planned for.
#[derive(Debug)]
pub(super) struct Roster {
    /// The site of each report.
    sites: Vec<SiteName>,
    /// For each point to choose, a position in `sites`.
    slots: Vec<usize>,
}

/// Deals out the round's points one at a time, so that a limit falls on the largest batches.
fn deal(rooms: &[usize]) -> Vec<usize> {
    let most = rooms.iter().copied().max().unwrap_or(0);
    let takers = |dealt: usize| (0..rooms.len()).filter(move |site| rooms[*site] > dealt);
    (0..most).flat_map(takers).take(MAX_BATCH).collect()
}

impl Coordinator {
    fn apply_to_all(&mut self, event: fn() -> Event<'static>) {
        for site in self.turns.keys().cloned().collect::<Vec<_>>() {
            self.apply(&site, event());
        }
    }

    /// The points that await a result at sites that take part.
    fn pending(&self) -> impl Iterator<Item = &Point> {
        let present = self.ledger.seats.values().filter(|seat| seat.presence == Presence::Present);
        present.flat_map(Seat::pending)
    }

    pub(super) fn close(&mut self) -> Round {
        let is_last = self.ledger.round > self.ledger.rounds;
        let (mut sites, mut rooms) = (Vec::new(), Vec::new());
        let mut by_outcome = vec![Vec::new(); self.study.brief.directions().len()];
        for (site, turn) in &self.turns {
            let Some(sent) = turn.sent() else { continue };
            sites.push(site.clone());
            by_outcome.iter_mut().zip(&sent.reports).for_each(|(all, own)| all.push(own.clone()));
            rooms.push(if is_last { 0 } else { turn.room() });
        }
        let slots = deal(&rooms);
        self.closed = Some(Roster { sites, slots: slots.clone() });
        self.apply_to_all(|| Event::RoundClosed);
        Round {
            method: Arc::new(self.study.method()),
            number: self.ledger.round,
            reports: by_outcome.remove(0),
            further_reports: by_outcome,
            ready: slots,
            pending: self.pending().cloned().collect(),
            outcomes: self.ledger.outcomes.clone(),
            tolerances: Tolerances::DEFAULT,
        }
    }

    /// Adopts the plan of the round that [`Self::advance`] closed.
    pub fn planned(&mut self, plan: Plan) {
        let Some(roster) = self.closed.take() else { return };
        (self.opened, self.quorum_since, self.unsaved) = (None, None, true);
        for (position, site) in roster.sites.iter().enumerate() {
            let kind = |finding: &Finding| {
                Some(finding.disagreements.iter().find(|at| at.0 == position)?.1)
            };
            let mut kinds: Vec<_> = plan.findings.iter().map(kind).collect();
            kinds.truncate(kinds.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
            self.ledger.seats.entry(site.clone()).or_default().disagreements = kinds;
        }
        plan.answer.front.iter().for_each(|member| self.ledger.outcomes.renew(&member.point));
        self.ledger.outcomes.keep(&plan.answer.point);
        let mut answer = self.answer_with_warnings(&plan, &roster.sites);
        if plan.points.iter().any(Option::is_some) {
            self.hand_out(plan.points, &roster);
            self.adopt_surveys(plan.surveys, &roster.sites);
            (self.ledger.round, self.awaits_last_points) = (self.ledger.round + 1, false);
        } else {
            let (is_exhausted, is_busy) = (!roster.slots.is_empty(), self.pending().count() > 0);
            // The round opens once more, for the results that are still to come.
            self.awaits_last_points = is_exhausted && is_busy && !self.awaits_last_points;
            self.ledger.done = !self.awaits_last_points;
            if is_exhausted && self.ledger.done {
                answer.warnings.push(warnings::EXHAUSTED.into());
            }
        }
        self.ledger.answer = Some(answer);
        self.apply_to_all(|| Event::RoundPlanned);
    }

    fn hand_out(&mut self, points: Vec<Option<Point>>, roster: &Roster) {
        let mut batches = vec![Vec::new(); roster.sites.len()];
        for (site, point) in roster.slots.iter().zip(points) {
            batches[*site].extend(point);
        }
        for (site, batch) in roster.sites.iter().zip(batches).filter(|(_, b)| !b.is_empty()) {
            self.ledger.seats.entry(site.clone()).or_default().give(self.ledger.round, batch);
        }
    }

    fn answer_with_warnings(&self, plan: &Plan, sites: &[SiteName]) -> Answer {
        let brief = &self.study.brief;
        let mut answer = answer_of(&plan.answer, brief, self.ledger.round - 1);
        let warning = |site: &SiteName| {
            warnings::disagreement(site, &self.ledger.seats[site].disagreements, brief)
        };
        answer.warnings.extend(sites.iter().filter_map(warning));
        answer.warnings.extend(warnings::about_outcomes(&answer, &plan.findings, brief));
        answer
    }

    fn adopt_surveys(&mut self, mut surveys: Vec<NextSurvey>, sites: &[SiteName]) {
        if self.study.strategy == Strategy::Independent {
            for (site, next) in sites.iter().zip(surveys) {
                let seat = self.ledger.seats.entry(site.clone()).or_default();
                if seat.priors.is_empty() && next.priors.iter().any(Option::is_some) {
                    seat.priors.clone_from(&self.ledger.priors);
                }
                next.renew(&mut seat.priors);
                seat.candidates = next.candidates.or(seat.candidates.take());
            }
            return;
        }
        let Some(next) = surveys.pop() else { return };
        next.renew(&mut self.ledger.priors);
        if let Some(points) = next.candidates {
            self.candidates = Arc::new(Candidates::new(&self.study.brief.space, points.clone()));
            self.ledger.candidates = Some(points);
        }
    }
}
