//! Where a site stands, for its own operator.

use cokg_common::protocol::Answer;
use cokg_common::space::Point;

use super::{Site, Task};
use crate::Privacy;
use crate::record::Origin;

/// A site's best result. It is an observation, so there is no `Debug`.
#[derive(Clone, PartialEq)]
#[non_exhaustive]
pub struct Best {
    /// The number of its record.
    pub record: usize,
    /// Its settings, in [`Site::record_space`].
    pub point: Point,
    /// The result.
    pub value: f64,
}

/// Where a site stands, as far as its own state says.
#[non_exhaustive]
pub struct Status {
    /// Its name, once it has joined.
    pub site: Option<String>,
    /// Its privacy mode.
    pub privacy: Privacy,
    /// The most evaluations that it makes.
    pub budget: Option<u32>,
    /// Warm-up evaluations so far.
    pub warmup: usize,
    /// Assigned evaluations so far.
    pub assigned: usize,
    /// Imported records.
    pub imported: usize,
    /// Evaluations that gave no result.
    pub failed: usize,
    /// The oldest point in hand.
    pub task: Option<Task>,
    /// Every point in hand.
    pub tasks: Vec<Task>,
    /// Its best result so far.
    pub best: Option<Best>,
    /// The changes to the study that it has yet to accept, in words.
    pub unaccepted: Vec<String>,
    /// The study's answer, once it is done.
    pub answer: Option<Answer>,
    /// What the coordinator last warned this site of.
    pub warnings: Vec<String>,
}

impl Site {
    fn best(&self) -> Option<Best> {
        let sign = self.brief.as_ref()?.goal.sign();
        let results =
            self.records.iter().enumerate().filter_map(|(at, r)| Some((at, r.outcome.0?)));
        let (position, value) = results.min_by(|a, b| (sign * b.1).total_cmp(&(sign * a.1)))?;
        Some(Best { record: position + 1, point: self.records[position].point.clone(), value })
    }

    /// The settings and the result of the record with this number. A failure has no result.
    pub fn record(&self, number: usize) -> Option<(&Point, Option<f64>)> {
        let record = self.records.get(number.checked_sub(1)?)?;
        Some((&record.point, record.outcome.0))
    }

    /// Where the site stands.
    pub fn status(&self) -> Status {
        Status {
            site: self.standing.name.clone(),
            privacy: self.standing.privacy,
            budget: self.standing.budget,
            warmup: self.count(Origin::Warmup),
            assigned: self.count(Origin::Assigned),
            imported: self.count(Origin::Imported),
            failed: self.records.iter().filter(|record| record.outcome.0.is_none()).count(),
            task: self.standing.bench.in_hand.first().cloned(),
            tasks: self.standing.bench.in_hand.clone(),
            best: self.best(),
            unaccepted: self.standing.unaccepted.clone(),
            answer: self.standing.answer.clone(),
            warnings: self.standing.warnings.clone(),
        }
    }
}
