//! Where a site stands, for its own operator.

use cokg_common::protocol::Answer;

use super::{Site, Task};
use crate::Privacy;
use crate::record::Origin;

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
    /// The point in hand.
    pub task: Option<Task>,
    /// The study's answer, once it is done.
    pub answer: Option<Answer>,
    /// What the coordinator last warned this site of.
    pub warnings: Vec<String>,
}

impl Site {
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
            task: self.standing.task.clone(),
            answer: self.standing.answer.clone(),
            warnings: self.standing.warnings.clone(),
        }
    }
}
