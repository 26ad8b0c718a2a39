//! The point in hand, and what becomes of its result.

use cokg_common::protocol::Assignment;
use cokg_common::space::Point;
use serde::{Deserialize, Serialize};

use super::{MAX_RECORDS, Site};
use crate::record::{Origin, Record};
use crate::{AgentError, Outcome};

/// A point to evaluate. A warm-up point is private, so there is no `Debug`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Task {
    /// The round that assigned it; `None` in the warm-up.
    pub round: Option<u32>,
    /// The point.
    pub point: Point,
}

impl Site {
    pub(crate) fn count(&self, origin: Origin) -> usize {
        self.records.iter().filter(|record| record.origin == origin).count()
    }

    fn evaluations(&self) -> usize {
        self.records.len() - self.count(Origin::Imported)
    }

    pub(super) fn budget_spent(&self) -> bool {
        let budget = self.standing.budget.map_or(usize::MAX, |budget| budget as usize);
        self.evaluations() >= budget || self.records.len() >= MAX_RECORDS
    }

    /// Whether private random points are still due. They go on until one has succeeded, and
    /// imported history replaces them.
    pub fn is_warming_up(&self) -> bool {
        let due = self.brief.as_ref().map_or(0, |brief| brief.warmup as usize);
        let has_result = self.records.iter().any(|record| record.released.is_some());
        let unfinished = self.count(Origin::Warmup) < due || (due > 0 && !has_result);
        unfinished && self.count(Origin::Warmup) == self.records.len() && !self.budget_spent()
    }

    /// The point to evaluate now, if any: the same one until [`Self::finish`].
    pub fn task(&mut self) -> Result<Option<Task>, AgentError> {
        if self.budget_spent() {
            return Ok(None);
        }
        if self.standing.task.is_none() && self.is_warming_up() {
            let mut rng = self.randomness("warm-up", self.records.len() as u64);
            let point = self.brief()?.space.random_point(&mut rng);
            self.amend(|standing| standing.task = Some(Task { round: None, point }))?;
        }
        if self.standing.task.is_some() {
            self.store.reserve_space()?;
        }
        Ok(self.standing.task.clone())
    }

    /// Takes an assignment in hand, unless it is a repeat or another point is still in hand.
    #[doc(hidden)]
    pub fn take(&mut self, assignment: Assignment) -> Result<(), AgentError> {
        if assignment.round <= self.standing.progress.finished_round || self.standing.task.is_some()
        {
            return Ok(());
        }
        if self.budget_spent() {
            return Err(AgentError::OverBudget(self.evaluations() as u32));
        }
        let task = Task { round: Some(assignment.round), point: assignment.point };
        self.amend(|standing| {
            standing.answer.take_if(|answer| answer.rounds < assignment.round);
            standing.task = Some(task);
        })
    }

    /// Stores the outcome of the point in hand, and gives the record's number. `changes` are the
    /// settings that differed from those asked for, by the parameter's position.
    pub fn finish(
        &mut self,
        outcome: Outcome,
        changes: &[(usize, f64)],
    ) -> Result<usize, AgentError> {
        let mut standing = self.standing.clone();
        let remedy = "no point is waiting for a result; get one with `ask`, or add --correct to \
                      replace the last result";
        let Task { round, point } = standing.task.take().ok_or(AgentError::Usage(remedy.into()))?;
        if let Some(round) = round {
            (standing.progress.finished_round, standing.progress.failed) =
                (round, outcome.0.is_none());
        }
        let origin = if round.is_some() { Origin::Assigned } else { Origin::Warmup };
        let record = Record { origin, chosen_in: round, point, outcome, released: None };
        let record = self.with_changes(record, changes)?;
        self.commit(standing, vec![(self.records.len(), record)])?;
        Ok(self.records.len())
    }

    /// Replaces the outcome of the record with this number, or of the last evaluation, and gives
    /// its number. In `noised` mode the new result is a new reading, and spends ε.
    pub fn correct(
        &mut self,
        number: Option<usize>,
        outcome: Outcome,
        changes: &[(usize, f64)],
    ) -> Result<usize, AgentError> {
        let last = self.records.iter().rposition(|record| record.origin != Origin::Imported);
        let position = number.map_or(last, |number| number.checked_sub(1));
        let Some((position, old)) = position.and_then(|at| Some((at, self.records.get(at)?)))
        else {
            let remedy = "there is no such result to correct; `export --all` lists their numbers";
            return Err(AgentError::Usage(remedy.into()));
        };
        let record = self.with_changes(Record { outcome, ..old.clone() }, changes)?;
        if (record.outcome, &record.point) != (old.outcome, &old.point) {
            let mut standing = self.standing.clone();
            if old.origin == Origin::Imported {
                standing
                    .corrected_imports
                    .extend(old.outcome.0.map(|value| (old.point.clone(), value)));
            } else if old.origin == Origin::Assigned && last == Some(position) {
                standing.progress.failed = outcome.0.is_none();
            }
            self.commit(standing, vec![(position, record)])?;
        }
        Ok(position + 1)
    }

    fn with_changes(
        &self,
        mut record: Record,
        changes: &[(usize, f64)],
    ) -> Result<Record, AgentError> {
        let parameters = self.brief()?.space.parameters();
        for &(axis, value) in changes {
            if !parameters.get(axis).is_some_and(|parameter| parameter.admits(value)) {
                return Err(AgentError::Usage("a changed setting lies outside the study".into()));
            }
            // The coordinator does not know the new location, so it is private.
            record.chosen_in.take_if(|_| record.point[axis] != value);
            record.point[axis] = parameters[axis].snap(value);
        }
        Ok(record)
    }
}
