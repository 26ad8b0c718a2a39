//! Matching the rows of a table to the points and records that a site already has.

use std::collections::{BTreeMap, HashMap, HashSet};

use cokg_common::space::{Point, Space, key};
use cokg_common::study::MAX_OUTCOMES;
use cokg_common::table::{PlateRow, Reading, TableError};
use rand::RngExt;

use super::known::{Key, Known, Matches, forms, loose_key};
use super::results::Draft;
use super::{Site, randomness};
use crate::record::{Origin, Record};
use crate::{AgentError, Outcome};

/// A corrected setting seldom moves by this share of its range.
const FAR: f64 = 0.1;
/// Fewer rows may all have been changed on purpose.
const ROWS_TO_SHOW_A_FOREIGN_SHEET: usize = 3;

/// What storing a row does. It holds results, so it has no `Debug`.
#[derive(Clone, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "there is one for each row of a sheet")]
pub enum Effect {
    /// It answers a point, and becomes the record with this number.
    Answers(usize),
    /// It is a point of the site's own choosing, and becomes the record with this number.
    Adds(usize),
    /// It replaces a record.
    Replaces {
        /// The record's number.
        number: usize,
        /// Its settings until now.
        point: Point,
        /// Its results until now.
        old: Outcome,
        /// Its results from now on.
        new: Outcome,
    },
    /// It gives the record with this number outcomes that it lacked, and so these results.
    Completes(usize, Outcome),
    /// It gives a point up.
    Drops,
    /// The site knows it already, as the record with this number if it has one.
    Nothing(Option<usize>),
}

/// What some rows would do to a site. [`Site::store_review`] does it.
pub struct Review {
    /// Each row, with the id of the point that it turned out to be for.
    pub rows: Vec<(PlateRow, Effect)>,
    draft: Draft,
}

fn outcome_of(row: &PlateRow) -> Outcome {
    Outcome::FAILED.told(&row.endings)
}

impl Site {
    /// Works out what rows would do, and changes nothing.
    ///
    /// A row without an id is a result that the site has, or else answers a point with the same
    /// settings, or else is new. Equal rows are replicates, so each match is used once.
    #[doc(hidden)]
    pub fn review(&self, rows: Vec<PlateRow>) -> Result<Review, AgentError> {
        self.check_plausible(&rows)?;
        self.review_any_results(rows)
    }

    /// The same, whether or not the results are plausible.
    pub(crate) fn review_any_results(&self, mut rows: Vec<PlateRow>) -> Result<Review, AgentError> {
        self.check_ids(&rows).map_err(|error| AgentError::Usage(error.to_string()))?;
        if self.seem_foreign(&rows) {
            return Err(AgentError::Usage(
                "nearly all settings are far from those that these ids were given, as if the sheet \
                 were another study's. If they are right, leave the ids blank"
                    .into(),
            ));
        }
        let (space, ids) = (self.record_space()?, rows.iter().filter_map(|row| row.id).collect());
        let open = self.standing.bench.open();
        let open = open.flat_map(|task| forms(space, &task.point).map(|key| (key, task.id)));
        let mut open = Matches::new(open, HashSet::clone(&ids));
        if self.is_private() {
            self.shuffle_replicates(&mut rows, &open);
        }

        let (known, mut draft, mut effects) =
            (self.known(space, &rows, &ids), Draft::of(self), Vec::new());
        for (row, known) in rows.iter_mut().zip(known) {
            if let Some(known) = known {
                effects.push(self.effect_on_known(known, row, &mut draft));
                continue;
            } else if row.id.is_none()
                && let Some(id) = open.claim(&loose_key(row.point.iter().copied()), |_| true)
            {
                row.id = Some(id);
                row.point = self.point_of(id).unwrap_or(&row.point).clone();
            }
            effects.push(self.effect_of(row, &mut draft));
        }
        draft.check_room()?;
        Ok(Review { rows: rows.into_iter().zip(effects).collect(), draft })
    }

    /// Stores all that a review found. The site must not have changed since.
    #[doc(hidden)]
    pub fn store_review(&mut self, review: &Review) -> Result<(), AgentError> {
        self.commit(review.draft.standing.clone(), review.draft.records.clone())
    }

    /// One of several replicates answers their point, and the rest become private records. A sheet
    /// may be sorted by its results, so chance decides which.
    fn shuffle_replicates(&self, rows: &mut [PlateRow], open: &Matches<u32>) {
        let mut replicates: BTreeMap<Key, Vec<usize>> = BTreeMap::new();
        for (at, row) in rows.iter().enumerate().filter(|(_, row)| row.id.is_none()) {
            replicates.entry(loose_key(row.point.iter().copied())).or_default().push(at);
        }
        let mut rng = randomness(self.noise_seed, "replicates", self.standing.progress.revision);
        for (_, group) in replicates.iter().filter(|(key, _)| open.by_key.contains_key(*key)) {
            for last in 1..group.len() {
                rows.swap(group[last], group[rng.random_range(0..=last)]);
            }
        }
    }

    /// A row that the site has already can still bring errors and outcomes that the record lacks.
    fn effect_on_known(&self, known: Known, row: &PlateRow, draft: &mut Draft) -> Effect {
        let told = outcome_of(row);
        let is_new = |old: &Record, at: usize| {
            told.get(at).is_some()
                && old.outcome.get(at).is_none()
                && !self.was_corrected(&old.point, at)
        };
        let position = match known {
            Known::Record(position) => position,
            // The record that it became is the only one with those settings, or cannot be told.
            Known::Corrected => {
                let mut alike =
                    (0..self.records.len()).filter(|at| self.records[*at].point == row.point);
                let only = alike.next().filter(|_| alike.next().is_none());
                let gains = |at: &usize| {
                    (0..MAX_OUTCOMES).any(|outcome| is_new(&self.records[*at], outcome))
                };
                match only.filter(|at| {
                    gains(at) && !self.records[*at].outcome.has_failed() && !draft.changes(*at)
                }) {
                    Some(position) => position,
                    None => return Effect::Nothing(None),
                }
            }
        };
        let old = &self.records[position];
        let completed = |at: usize| match (old.outcome.readings[at], known) {
            (Some(own), Known::Record(_)) => Some(Reading { sd: own.sd.or(told.sd(at)), ..own }),
            (own, _) => own.or(told.readings[at].filter(|_| is_new(old, at))),
        };
        self.change(
            draft,
            position,
            old.point.clone(),
            Outcome::of((0..MAX_OUTCOMES).map(completed)),
        )
    }

    /// Gives a record these settings and results, unless it has them.
    fn change(&self, draft: &mut Draft, position: usize, point: Point, new: Outcome) -> Effect {
        let (old, number) = (&self.records[position], position + 1);
        let has_moved = point != old.point;
        if !has_moved && new == old.outcome {
            return Effect::Nothing(Some(number));
        }
        draft.replace(position, old, point, new);
        let is_kept_or_new = |at: usize| match old.outcome.readings[at] {
            own if own == new.readings[at] => true,
            own => own.is_none() && !self.was_corrected(&old.point, at),
        };
        // Of several outcomes, one may have failed before the others were in.
        let has_several = old.released.len() > 1;
        match has_several && !has_moved && (0..MAX_OUTCOMES).all(is_kept_or_new) {
            true => Effect::Completes(number, new),
            false => Effect::Replaces { number, point: old.point.clone(), old: old.outcome, new },
        }
    }

    fn effect_of(&self, row: &PlateRow, draft: &mut Draft) -> Effect {
        let (point, outcome) = (row.point.clone(), outcome_of(row));
        let is_dropped = row.is_dropped();
        let Some(id) = row.id else {
            let origin = Origin::Imported;
            let released = Vec::new();
            let record = Record { id: None, origin, chosen_in: None, point, outcome, released };
            return if is_dropped {
                Effect::Nothing(None)
            } else {
                Effect::Adds(draft.add(record))
            };
        };
        if is_dropped && !draft.standing.bench.is_in_hand(id) {
            return Effect::Nothing(None);
        } else if let Some(task) = draft.standing.bench.remove(id) {
            if is_dropped {
                draft.standing.bench.give_up(task);
                return Effect::Drops;
            }
            return Effect::Answers(draft.finish(self, task, point, outcome));
        }
        let mut records = self.records.iter().enumerate();
        let Some((position, old)) = records.rfind(|(_, record)| record.id == Some(id)) else {
            return Effect::Nothing(None);
        };
        // A spreadsheet's rounding is no new setting or reading.
        let is_same_point =
            loose_key(point.iter().copied()) == loose_key(old.point.iter().copied());
        let told = old.outcome.readings.into_iter().zip(old.outcome.told(&row.endings).readings);
        let outcome = Outcome::of(told.map(|(own, told)| unless_same(own, told)));
        self.change(draft, position, if is_same_point { old.point.clone() } else { point }, outcome)
    }

    /// Whether every row of several, and most of all settings, lie far from what was handed out.
    fn seem_foreign(&self, rows: &[PlateRow]) -> bool {
        let Ok(parameters) = self.record_space().map(Space::parameters) else { return false };
        let far_settings = |row: &PlateRow| {
            let pairs = parameters.iter().zip(row.point.iter().zip(self.point_of(row.id?)?));
            Some(pairs.filter(|(p, (a, b))| (p.feature(**a) - p.feature(**b)).abs() > FAR).count())
        };
        let counts: Vec<usize> = rows.iter().filter_map(far_settings).collect();
        counts.len() >= ROWS_TO_SHOW_A_FOREIGN_SHEET
            && !counts.contains(&0)
            && 2 * counts.iter().sum::<usize>() > counts.len() * parameters.len().max(2)
    }

    fn check_plausible(&self, rows: &[PlateRow]) -> Result<(), AgentError> {
        let fault = |row: &PlateRow| Some((row.number, self.refusal(&outcome_of(row))?));
        let faults = Vec::from_iter(rows.iter().filter_map(fault));
        let in_row = |(number, fault): &(u64, String)| format!("row {number}: {fault}");
        match (&faults[..], rows) {
            ([], _) => Ok(()),
            ([(_, fault)], [_]) => Err(AgentError::Usage(fault.clone())),
            _ => Err(AgentError::Usage(
                TableError::Rows(faults.iter().map(in_row).collect()).to_string(),
            )),
        }
    }

    /// Refuses ids that are given twice, or that have come apart from their settings.
    fn check_ids(&self, rows: &[PlateRow]) -> Result<(), TableError> {
        let told = self.records.iter().filter_map(|record| Some((record.id?, &record.point)));
        let open = self.standing.bench.open().map(|task| (task.id, &task.point));
        let owners: HashMap<Key, u32> = told.chain(open).map(|(id, at)| (key(at), id)).collect();
        let (mut first_rows, mut faults, mut swapped) = (HashMap::new(), Vec::new(), Vec::new());
        for (row, id) in rows.iter().filter_map(|row| Some((row, row.id?))) {
            let (number, name) = (row.number, self.id_text(id));
            if let Some(first) = first_rows.insert(id, number) {
                let remedy = "for a replicate, leave the second id blank";
                faults.push(format!("row {number}: `{name}` is also in row {first}; {remedy}"));
            } else if row.is_dropped() && self.records.iter().any(|r| r.id == Some(id)) {
                let remedy = "to discard that, correct it to `failed`";
                faults.push(format!("row {number}: `{name}` has a result already; {remedy}"));
            } else if self.point_of(id) != Some(&row.point)
                && let Some(owner) = owners.get(&key(&row.point))
            {
                swapped.push(format!(
                    "row {number}: `{name}` has the settings of `{}`, as if only some columns had \
                     been sorted; mend the id, or leave it blank",
                    self.id_text(*owner)
                ));
            }
        }
        // Among few possible settings, one correction may well land on another point's.
        let is_continuous = self.brief.as_ref().is_some_and(|brief| brief.space.size().is_none());
        if swapped.len() > 1 || is_continuous && rows.len() > 1 {
            faults.extend(swapped);
        }
        if faults.is_empty() { Ok(()) } else { Err(TableError::Rows(faults)) }
    }
}

/// What is `told`, as far as it differs from the record's `own`. If that states no error for the
/// same result, the record's stays.
fn unless_same(own: Option<Reading>, told: Option<Reading>) -> Option<Reading> {
    match own.zip(told) {
        Some((own, told)) if loose_key([own.value]) == loose_key([told.value]) => {
            let is_new = |sd: &f64| loose_key([*sd]) != loose_key(own.sd);
            Some(Reading { sd: told.sd.filter(is_new).or(own.sd), ..own })
        }
        _ => told,
    }
}
