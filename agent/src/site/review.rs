//! Matching the rows of a table to the points and records that a site already has.

use std::collections::{HashMap, HashSet};

use cokg_common::space::{Parameter, Point, Space, key};
use cokg_common::table::{Ending, PlateRow, TableError};
use cokg_common::text::round_to;

use super::results::Draft;
use super::{MAX_RECORDS, Site};
use crate::record::{Origin, Record};
use crate::{AgentError, Outcome};

/// Numbers that agree to this many digits are the same: a spreadsheet keeps 15.
const SAME_DIGITS: usize = 13;
/// A corrected setting seldom moves by this share of its range.
const FAR: f64 = 0.1;
/// Fewer rows may all have been changed on purpose.
const ROWS_TO_SHOW_A_FOREIGN_SHEET: usize = 3;

/// What storing a row does. It holds results, so it has no `Debug`.
#[derive(Clone, PartialEq)]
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
        /// Its result until now, unless it had failed.
        value: Option<f64>,
    },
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

type Key = Vec<u64>;

fn loose_key(numbers: impl IntoIterator<Item = f64>) -> Key {
    key(&numbers.into_iter().map(|number| round_to(number, SAME_DIGITS)).collect::<Point>())
}

/// The keys of a point as it is, and as its label would be copied into a notebook.
fn forms(space: &Space, point: &[f64], value: Option<f64>) -> [Key; 2] {
    let labelled = |(parameter, value): (&Parameter, &f64)| match parameter.is_choice() {
        true => *value,
        false => parameter.label(*value).parse().unwrap_or(*value),
    };
    let labels = space.parameters().iter().zip(point).map(labelled);
    [loose_key(point.iter().copied().chain(value)), loose_key(labels.chain(value))]
}

fn outcome_of(ending: Ending) -> Outcome {
    if let Ending::Value(value) = ending { Outcome::value(value) } else { Outcome::FAILED }
}

/// Things that rows can match, each of them once.
struct Matches<T> {
    by_key: HashMap<Key, Vec<T>>,
    claimed: HashSet<T>,
}

impl<T: Copy + Eq + std::hash::Hash> Matches<T> {
    fn new(entries: impl Iterator<Item = (Key, T)>, claimed: HashSet<T>) -> Self {
        let mut by_key: HashMap<Key, Vec<T>> = HashMap::new();
        entries.for_each(|(key, entry)| by_key.entry(key).or_default().push(entry));
        by_key.values_mut().for_each(|entries| entries.reverse());
        Self { by_key, claimed }
    }

    /// The first that has this key, and that no row has claimed.
    fn claim(&mut self, key: &Key) -> Option<T> {
        let entries = self.by_key.get_mut(key)?;
        std::iter::from_fn(|| entries.pop()).find(|entry| self.claimed.insert(*entry))
    }
}

impl Site {
    /// Works out what rows would do, and changes nothing.
    ///
    /// A row without an id is a result that the site has, or else answers a point with the same
    /// settings, or else is new. Equal rows are replicates, so each match is used once.
    #[doc(hidden)]
    pub fn review(&self, mut rows: Vec<PlateRow>) -> Result<Review, AgentError> {
        self.check_ids(&rows).map_err(|error| AgentError::Usage(error.to_string()))?;
        if self.seem_foreign(&rows) {
            return Err(AgentError::Usage(
                "nearly all settings are far from those that these ids were given, as if the sheet \
                 were another study's. If they are right, leave the ids blank"
                    .into(),
            ));
        }
        let (space, ids) = (self.record_space()?, rows.iter().filter_map(|row| row.id).collect());
        let mut known = self.known_results(space, &ids);
        let open = self.standing.bench.open();
        let open = open.flat_map(|task| forms(space, &task.point, None).map(|key| (key, task.id)));
        let mut open = Matches::new(open, ids);

        let (mut draft, mut effects) = (Draft::of(self), Vec::new());
        for row in &mut rows {
            if row.id.is_none() {
                let (settings, value) = (row.point.iter().copied(), outcome_of(row.ending).0);
                if let Some(position) = known.claim(&loose_key(settings.clone().chain(value))) {
                    let number = (position < self.records.len()).then_some(position + 1);
                    effects.push(Effect::Nothing(number));
                    continue;
                } else if let Some(id) = open.claim(&loose_key(settings)) {
                    row.id = Some(id);
                    row.point = self.point_of(id).unwrap_or(&row.point).clone();
                }
            }
            effects.push(self.effect_of(row, &mut draft));
        }
        if draft.count > MAX_RECORDS {
            let remedy = "import the rows that matter most";
            return Err(AgentError::Usage(format!(
                "a site holds at most {MAX_RECORDS} records; {remedy}"
            )));
        }
        Ok(Review { rows: rows.into_iter().zip(effects).collect(), draft })
    }

    /// Stores all that a review found. The site must not have changed since.
    #[doc(hidden)]
    pub fn store_review(&mut self, review: &Review) -> Result<(), AgentError> {
        self.commit(review.draft.standing.clone(), review.draft.records.clone())
    }

    /// The records by position, and after them results as they were before a correction.
    fn known_results(&self, space: &Space, claimed_ids: &HashSet<u32>) -> Matches<usize> {
        let mut entries = Vec::new();
        for (position, record) in self.records.iter().enumerate() {
            let [exact, labelled] = forms(space, &record.point, record.outcome.0);
            if record.id.is_none_or(|id| !claimed_ids.contains(&id)) {
                entries.push((exact, position));
                entries.extend(record.id.map(|_| (labelled, position)));
            }
        }
        for (position, (point, value)) in
            (self.records.len()..).zip(&self.standing.corrected_imports)
        {
            entries.extend(forms(space, point, Some(*value)).map(|key| (key, position)));
        }
        Matches::new(entries.into_iter(), HashSet::new())
    }

    fn effect_of(&self, row: &PlateRow, draft: &mut Draft) -> Effect {
        let (point, outcome) = (row.point.clone(), outcome_of(row.ending));
        let is_dropped = row.ending == Ending::Dropped;
        let Some(id) = row.id else {
            let origin = Origin::Imported;
            let record =
                Record { id: None, origin, chosen_in: None, point, outcome, released: None };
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
            return Effect::Answers(draft.finish(task, point, outcome));
        }
        let mut records = self.records.iter().enumerate();
        match records.rfind(|(_, record)| record.id == Some(id)) {
            Some((position, old)) if !is_same(old, &point, outcome) => {
                draft.replace(position, old, point, outcome);
                Effect::Replaces {
                    number: position + 1,
                    point: old.point.clone(),
                    value: old.outcome.0,
                }
            }
            found => Effect::Nothing(found.map(|(position, _)| position + 1)),
        }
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
            } else if row.ending == Ending::Dropped && self.records.iter().any(|r| r.id == Some(id))
            {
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

fn is_same(record: &Record, point: &[f64], outcome: Outcome) -> bool {
    let numbers =
        |point: &[f64], outcome: Outcome| loose_key(point.iter().copied().chain(outcome.0));
    numbers(&record.point, record.outcome) == numbers(point, outcome)
}
