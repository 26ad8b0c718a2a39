//! What becomes of a point's result.

use cokg_common::per_outcome::PerOutcome;
use cokg_common::space::Point;

use super::{MAX_RECORDS, Site, Task};
use crate::record::{Origin, Record};
use crate::store::Standing;
use crate::{AgentError, Outcome};

/// Changes to a site's records, to be stored together or not at all.
pub(super) struct Draft {
    pub standing: Standing,
    /// Each new or replaced record, with its position.
    pub records: Vec<(usize, Record)>,
    /// How many records the site would have.
    pub count: usize,
}

impl Draft {
    pub fn of(site: &Site) -> Self {
        Self { standing: site.standing.clone(), records: Vec::new(), count: site.records.len() }
    }

    /// Adds a record, and gives its number.
    pub fn add(&mut self, record: Record) -> usize {
        self.records.push((self.count, record));
        self.count += 1;
        self.count
    }

    /// Adds the record of a task, which was evaluated at `point`.
    pub fn finish(&mut self, site: &Site, task: Task, point: Point, outcome: Outcome) -> usize {
        let origin = if task.round.is_some() { Origin::Assigned } else { Origin::Warmup };
        // The coordinator does not know another location, so that is private.
        let checked = task.checks.and_then(|number| site.records.get(number.checked_sub(1)?));
        let chosen_in = match checked {
            Some(record) => record.chosen_in.filter(|_| point == record.point),
            None => task.round.filter(|_| point == task.point),
        };
        self.add(Record {
            id: Some(task.id),
            origin,
            chosen_in,
            point,
            outcome,
            released: Vec::new(),
        })
    }

    /// Refuses more records than a site can hold.
    pub fn check_room(&self) -> Result<(), AgentError> {
        let remedy = "import the rows that matter most";
        let fault =
            || AgentError::Usage(format!("a site holds at most {MAX_RECORDS} records; {remedy}"));
        (self.count <= MAX_RECORDS).then_some(()).ok_or_else(fault)
    }

    /// Whether it has a new form of the record at this position.
    pub fn changes(&self, position: usize) -> bool {
        self.records.iter().any(|(changed, _)| *changed == position)
    }

    pub fn replace(&mut self, position: usize, old: &Record, point: Point, outcome: Outcome) {
        let earlier = old.outcome.listed();
        let is_kept =
            |(at, value): (usize, &Option<f64>)| value.is_none() || *value == outcome.get(at);
        // The file that it came from may be imported again.
        if !earlier.is_empty() && (point != old.point || !earlier.iter().enumerate().all(is_kept)) {
            self.standing.corrected_imports.push((old.point.clone(), PerOutcome(earlier)));
        }
        let comes_or_goes = |at: usize| old.outcome.get(at).is_some() != outcome.get(at).is_some();
        let outcomes = old.released.len();
        self.standing.has_late_outcomes |= outcomes > 1 && (0..outcomes).any(comes_or_goes);
        let mut record = Record { point, outcome, ..old.clone() };
        if record.point != old.point {
            (record.chosen_in, record.released) = (None, Vec::new());
        }
        self.records.push((position, record));
    }
}

impl Site {
    /// Stores the outcome of the oldest point in hand, and gives the record's number. `changes` are
    /// the settings that differed from those asked for, by the parameter's position. A result that the
    /// study does not call plausible makes it a failure, except at a private site.
    pub fn finish(
        &mut self,
        outcome: Outcome,
        changes: &[(usize, f64)],
    ) -> Result<usize, AgentError> {
        let oldest = self.standing.bench.in_hand.first().map(|task| task.id);
        self.finish_task(oldest.unwrap_or_default(), outcome, changes)
    }

    /// The same for the point with this id, in hand or dropped.
    pub fn finish_task(
        &mut self,
        id: u32,
        outcome: Outcome,
        changes: &[(usize, f64)],
    ) -> Result<usize, AgentError> {
        let mut draft = Draft::of(self);
        let task = draft.standing.bench.remove(id).ok_or_else(nothing_in_hand)?;
        let point = self.with_changes(task.point.clone(), changes)?;
        // A failure is sent as such, so at a private site it must not depend on the result.
        let is_mistaken = !self.is_private() && self.implausibility(&outcome).is_some();
        let outcome = if is_mistaken { Outcome::FAILED } else { outcome };
        let number = draft.finish(self, task, point, outcome);
        self.commit(draft.standing, draft.records)?;
        Ok(number)
    }

    /// Adds results without looking for them among those that the site has, for a caller that knows
    /// them to be new and sound.
    #[doc(hidden)]
    pub fn add_new_results(&mut self, results: Vec<(Point, Outcome)>) -> Result<(), AgentError> {
        let mut draft = Draft::of(self);
        for (point, outcome) in results {
            let (origin, released) = (Origin::Imported, Vec::new());
            draft.add(Record { id: None, origin, chosen_in: None, point, outcome, released });
        }
        draft.check_room()?;
        self.commit(draft.standing, draft.records)
    }

    /// Gives a point up, which says nothing against it. The study stops waiting for its result.
    pub fn drop_task(&mut self, id: u32) -> Result<(), AgentError> {
        let mut standing = self.standing.clone();
        let task = standing.bench.remove(id).ok_or_else(nothing_in_hand)?;
        standing.bench.give_up(task);
        self.commit(standing, Vec::new())
    }

    /// The number of the last record that was not imported.
    pub fn last_evaluation(&self) -> Option<usize> {
        Some(self.records.iter().rposition(|record| record.origin != Origin::Imported)? + 1)
    }

    /// Replaces the outcome of the record with this number, or of the last evaluation, and gives
    /// its number. At a private site the new result is a new reading, and spends ε.
    pub fn correct(
        &mut self,
        number: Option<usize>,
        outcome: Outcome,
        changes: &[(usize, f64)],
    ) -> Result<usize, AgentError> {
        let position = number.or(self.last_evaluation()).and_then(|number| number.checked_sub(1));
        let Some((position, old)) = position.and_then(|at| Some((at, self.records.get(at)?)))
        else {
            let remedy = "there is no such result to correct; `export --all` lists their numbers";
            return Err(AgentError::Usage(remedy.into()));
        };
        if let Some(refusal) = self.refusal(&outcome) {
            return Err(AgentError::Usage(refusal));
        }
        let point = self.with_changes(old.point.clone(), changes)?;
        if (outcome, &point) != (old.outcome, &old.point) {
            let mut draft = Draft::of(self);
            draft.replace(position, old, point, outcome);
            self.commit(draft.standing, draft.records)?;
        }
        Ok(position + 1)
    }

    /// A point with some settings replaced. A real setting may lie just outside its bounds.
    #[doc(hidden)]
    pub fn with_changes(
        &self,
        mut point: Point,
        changes: &[(usize, f64)],
    ) -> Result<Point, AgentError> {
        let space = self.record_space()?;
        let (parameters, was_active) = (space.parameters(), space.active(&point));
        for &(axis, value) in changes {
            point[axis] = match parameters.get(axis) {
                Some(parameter) if parameter.admits(value) => parameter.snap(value),
                Some(parameter) if parameter.tolerates(value) => value,
                _ => {
                    return Err(AgentError::Usage(
                        "a changed setting lies outside the study".into(),
                    ));
                }
            };
        }
        for (axis, is_active) in space.active(&point).into_iter().enumerate() {
            let fault = match (is_active, changes.iter().any(|(changed, _)| *changed == axis)) {
                (true, false) if !was_active[axis] => "is active now; set it too",
                (false, true) => "is not active at that point; leave it out",
                _ => continue,
            };
            return Err(AgentError::Usage(format!("`{}` {fault}", parameters[axis].name())));
        }
        Ok(space.canonical(point))
    }
}

fn nothing_in_hand() -> AgentError {
    let remedy = "get one with `ask`, or add --correct to replace the last result";
    AgentError::Usage(format!("no point is waiting for a result; {remedy}"))
}
