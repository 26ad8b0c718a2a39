//! Finding the result that a site already has for a row without an id.

use std::collections::{HashMap, HashSet};

use cokg_common::per_outcome::PerOutcome;
use cokg_common::space::{Parameter, Point, Space, key};
use cokg_common::table::PlateRow;
use cokg_common::text::round_to;

use super::Site;
use crate::Outcome;

/// Numbers that agree to this many digits are the same: a spreadsheet keeps 15.
const SAME_DIGITS: usize = 13;

pub(super) type Key = Vec<u64>;

pub(super) fn loose_key(numbers: impl IntoIterator<Item = f64>) -> Key {
    key(&numbers.into_iter().map(|number| round_to(number, SAME_DIGITS)).collect::<Point>())
}

/// The keys of a point as it is, and as its label would be copied into a notebook.
pub(super) fn forms(space: &Space, point: &[f64]) -> [Key; 2] {
    let labelled = |(parameter, value): (&Parameter, &f64)| match parameter.is_choice() {
        true => *value,
        false => parameter.label(*value).parse().unwrap_or(*value),
    };
    let labels = space.parameters().iter().zip(point).map(labelled);
    [loose_key(point.iter().copied()), loose_key(labels)]
}

/// Things that rows can match, each of them once.
pub(super) struct Matches<T> {
    pub by_key: HashMap<Key, Vec<T>>,
    claimed: HashSet<T>,
}

impl<T: Copy + Eq + std::hash::Hash> Matches<T> {
    pub fn new(entries: impl Iterator<Item = (Key, T)>, claimed: HashSet<T>) -> Self {
        let mut by_key: HashMap<Key, Vec<T>> = HashMap::new();
        entries.for_each(|(key, entry)| by_key.entry(key).or_default().push(entry));
        Self { by_key, claimed }
    }

    /// The first that has this key and `fits`, and that no row has claimed.
    pub fn claim(&mut self, key: &Key, fits: impl Fn(T) -> bool) -> Option<T> {
        let mut entries = self.by_key.get(key)?.iter().copied();
        entries.find(|entry| fits(*entry) && self.claimed.insert(*entry))
    }
}

/// What a row turned out to be.
#[derive(Clone, Copy)]
pub(super) enum Known {
    /// The record at this position.
    Record(usize),
    /// A result as it was before a correction.
    Corrected,
}

/// Each result, rounded as [`loose_key`] does.
fn loose(results: &[Option<f64>]) -> Vec<Option<f64>> {
    results.iter().map(|result| result.map(|value| round_to(value, SAME_DIGITS))).collect()
}

/// Whether two lists of results have an outcome in common, and agree in all that they have.
fn agree(first: &[Option<f64>], second: &[Option<f64>]) -> bool {
    let mut shared = first.iter().zip(second).filter_map(|(a, b)| a.zip(*b)).peekable();
    shared.peek().is_some() && shared.all(|(a, b)| a == b)
}

impl Site {
    /// For each row without an id, the known result that has its settings and its results. Failing
    /// that, it is one that agrees in the outcomes that both have: others were measured since, or
    /// left out of the table. The records with `claimed_ids` are spoken for.
    pub(super) fn known(
        &self,
        space: &Space,
        rows: &[PlateRow],
        claimed_ids: &HashSet<u32>,
    ) -> Vec<Option<Known>> {
        let (mut entries, mut results) = (Vec::new(), Vec::new());
        for (position, record) in self.records.iter().enumerate() {
            let [exact, labelled] = forms(space, &record.point);
            if record.id.is_none_or(|id| !claimed_ids.contains(&id)) {
                entries.push((exact, position));
                entries.extend(record.id.map(|_| (labelled, position)));
            }
            results.push(loose(&record.outcome.listed()));
        }
        for (point, PerOutcome(earlier)) in &self.standing.corrected_imports {
            entries.extend(forms(space, point).map(|key| (key, results.len())));
            results.push(loose(earlier));
        }
        let (mut matches, mut found) =
            (Matches::new(entries.into_iter(), HashSet::new()), vec![None; rows.len()]);
        for is_match in [<[Option<f64>]>::eq, agree] {
            for (row, found) in rows
                .iter()
                .zip(&mut found)
                .filter(|(row, found)| row.id.is_none() && found.is_none())
            {
                let own = loose(&Outcome::FAILED.told(&row.endings).listed());
                *found = matches.claim(&loose_key(row.point.iter().copied()), |at| {
                    is_match(&own, &results[at])
                });
            }
        }
        let known =
            |at: usize| if at < self.records.len() { Known::Record(at) } else { Known::Corrected };
        found.into_iter().map(|at| at.map(known)).collect()
    }

    /// Whether a result for this outcome at this point has been corrected or struck out.
    pub(super) fn was_corrected(&self, point: &[f64], outcome: usize) -> bool {
        let mut earlier = self.standing.corrected_imports.iter();
        earlier.any(|(at, PerOutcome(results))| {
            at == point && results.get(outcome).is_some_and(Option::is_some)
        })
    }
}
