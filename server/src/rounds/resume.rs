//! Taking up a stored study, which the organiser may have changed meanwhile.

use std::collections::BTreeMap;

use cokg_common::candidates::{distinct, spread};
use cokg_common::prior::{LENGTH_SCALES, SharedPrior};
use cokg_common::protocol::Answer;
use cokg_common::space::{Change, Parameter, Point, Space};
use cokg_common::study::{Brief, CandidateRule, Study, difference, kept_points, space_changes};
use cokg_host::state::StateError;

use super::answer::is_better;
use super::ledger::Ledger;
use super::seat::{Presence, Seat};
use crate::ServerError;

/// The settings that stored priors, warps and sites' models depend on, and the seed, so that a
/// study can be told from another.
const FIXED: [&str; 7] = ["goal", "seed", "strategy", "kernel", "noise", "prior", "answer"];

fn damaged(reason: impl ToString) -> ServerError {
    StateError::Damaged(reason.to_string()).into()
}

fn describes_space(key: &str) -> bool {
    ["parameter ", "constraint ", "the table "].iter().any(|start| key.starts_with(start))
}

/// The terms whose keys pass a test.
fn only(terms: &BTreeMap<String, String>, test: fn(&str) -> bool) -> BTreeMap<String, String> {
    let mut terms = terms.clone();
    terms.retain(|key, _| test(key));
    terms
}

impl Ledger {
    /// Makes this the state of `study`, and gives each change in words.
    pub(super) fn resume(&mut self, study: &Study) -> Result<Vec<String>, ServerError> {
        let old = self.checked_brief()?;
        let (new, terms) = (&study.brief, study.terms());
        let differing = |test| difference(&only(&self.terms, test), &only(&terms, test));
        if let Some(fixed) = differing(|key| FIXED.contains(&key) || key.starts_with("outcome ")) {
            return Err(ServerError::ChangedStudy(format!(
                "{fixed}. That cannot change; change it back"
            )));
        }
        let change = Change::between(&old.space, &new.space).map_err(ServerError::ChangedStudy)?;
        self.check_previous_values(&old.space, &new.space)?;
        let mut changes = space_changes(&old.space, &new.space);
        let has_new_space = old.terms() != new.terms();
        changes.extend(differing(|key| !describes_space(key)));
        for (key, was, is) in [("rounds", self.rounds, new.rounds), ("batch", old.batch, new.batch)]
        {
            changes.extend((was != is).then(|| format!("{key} was {was} and is now {is}")));
        }

        // Reports are lost with each restart, so the last answer may have had more than the next will.
        if self
            .answer
            .iter()
            .zip(&self.earlier_answer)
            .any(|(last, earlier)| is_better(last, earlier, &old))
        {
            self.earlier_answer.clone_from(&self.answer);
        }
        if has_new_space {
            self.carry_over(&change, &old.space, &new.space);
        }
        if has_new_space || self.terms.get("candidates") != terms.get("candidates") {
            self.renew_candidates(study);
            self.note_kept_points();
        }
        // State from before the coordinator pooled keeps its length scales.
        let first = study.first_priors();
        if self.priors.len() != first.len() {
            self.priors.clone_from(&first);
        }
        for (prior, first) in self.priors.iter_mut().zip(first) {
            prior.pooling = prior.pooling.take().or(first.pooling);
        }
        if self.done && (new.rounds > self.rounds || has_new_space || old.outcomes != new.outcomes)
        {
            self.reopen();
        }
        (self.terms, self.brief, self.rounds) = (terms, Some(new.into()), new.rounds);
        Ok(changes)
    }

    /// A site that has missed a change still needs each added parameter's `previously`.
    fn check_previous_values(&self, old: &Space, new: &Space) -> Result<(), ServerError> {
        let behind = self.seats.iter().find(|(_, seat)| {
            seat.presence != Presence::Left && seat.accepted != self.space_revision
        });
        let previous = |parameter: &Parameter| parameter.previously().map(|at| parameter.text(at));
        let is_kept = |before: &&Parameter| {
            let mut now = new.parameters().iter().filter(|now| now.name() == before.name());
            before.previously().is_none() || now.all(|now| previous(now) == previous(before))
        };
        match behind.zip(old.parameters().iter().find(|before| !is_kept(before))) {
            Some(((site, _), parameter)) => Err(ServerError::ChangedStudy(format!(
                "`previously` of `{}` must stay until {site} has accepted the last change",
                parameter.name()
            ))),
            None => Ok(()),
        }
    }

    /// The study as it was stored, once every point is known to lie in it.
    fn checked_brief(&mut self) -> Result<Brief, ServerError> {
        self.upgrade();
        let stored = self.brief.clone().ok_or_else(|| damaged("it holds no study"))?;
        let brief = Brief::try_from(stored).map_err(damaged)?;
        let ended = self.history.evaluations.iter().map(|evaluation| &evaluation.point);
        let assigned = self.seats.values().flat_map(Seat::points).chain(ended);
        let answer = self.answer.iter().chain(&self.earlier_answer).map(|answer| &answer.point);
        let mut points = self.candidates.iter().flatten().chain(assigned).chain(answer);
        if self.round == 0 || !points.all(|point| brief.space.spans(point)) {
            return Err(damaged("a stored point lies outside the study"));
        }
        drop(points);
        Ok(brief)
    }

    /// Points outside the new space are forgotten here. Their results stay in the sites' models.
    fn carry_over(&mut self, change: &Change, old: &Space, new: &Space) {
        let carry = |point: &Point| change.carry(point).filter(|at| new.objection(at).is_none());
        self.history
            .evaluations
            .retain_mut(|at| carry(&at.point).map(|new| at.point = new).is_some());
        let carry_answer = |mut answer: Answer| {
            answer.point = carry(&answer.point)?;
            if let Some(front) = &mut answer.front {
                front.retain_mut(|member| {
                    carry(&member.point).map(|at| member.point = at).is_some()
                });
            }
            Some(answer)
        };
        self.answer = self.answer.take().and_then(carry_answer);
        self.earlier_answer = self.earlier_answer.take().and_then(carry_answer);
        self.seats.values_mut().for_each(|seat| seat.carry_over(carry));
        let priors = self.seats.values_mut().map(|seat| &mut seat.priors).chain([&mut self.priors]);
        for prior in priors.flatten() {
            prior.length_scales = rescaled(&prior.length_scales, change, old, new);
            // The next fit finds a shear again if the evidence still favours one.
            prior.shear = Default::default();
        }
        self.space_revision += 1;
    }

    /// The study's first candidates; adaptive ones keep the newest assigned points among them.
    fn renew_candidates(&mut self, study: &Study) {
        self.seats.values_mut().for_each(|seat| seat.candidates = None);
        self.candidates = None;
        let CandidateRule::Adaptive(count) = study.candidates else { return };
        let pending: Vec<&Point> = self.seats.values().flat_map(Seat::pending).collect();
        let most = kept_points(pending.len(), self.seats.len());
        let answer = self.answer.iter().map(|answer| &answer.point);
        let newest_first = self.history.succeeded().rev().map(|evaluation| &evaluation.point);
        let assigned = answer.chain(pending).chain(newest_first);
        let mut kept = distinct(assigned.cloned());
        kept.truncate(most);
        let others = count.saturating_sub(kept.len()).max(count / 2);
        kept.extend(spread(&study.brief.space, others, study.seed as u32));
        kept.extend(study.method().star());
        // Sorted, so that a candidate's position says nothing of why it is there.
        kept.sort_by_key(|point| cokg_common::space::key(point));
        self.candidates = Some(distinct(kept));
    }

    fn reopen(&mut self) {
        (self.done, self.is_exhausted) = (false, false);
        for seat in self.seats.values_mut() {
            seat.told = false;
            if seat.presence == Presence::Finished {
                seat.presence = Presence::Present;
            }
        }
    }
}

/// Length scales are shares of each range, so they follow its bounds.
fn rescaled(scales: &[f64], change: &Change, old: &Space, new: &Space) -> Vec<f64> {
    let initial = SharedPrior::initial(new.dimensions()).length_scales;
    let carried = |axis: usize, was: usize| {
        let (before, now) = (old.parameters()[was].range(), &new.parameters()[axis]);
        let share = match now.is_unordered() {
            true => 1.0,
            false => now.feature(before.high) - now.feature(before.low),
        };
        let scale = scales.get(was)? * share;
        scale.is_normal().then(|| scale.clamp(LENGTH_SCALES.0, LENGTH_SCALES.1))
    };
    let scale = |(axis, was): (usize, Option<usize>)| {
        was.and_then(|was| carried(axis, was)).unwrap_or(initial[axis])
    };
    change.old_positions().into_iter().enumerate().map(scale).collect()
}
