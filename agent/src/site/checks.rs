//! Evaluating a point a second time, because its result is wild.

use std::collections::BTreeSet;

use cokg_common::space::Point;
use cokg_common::study::{Aim, Brief, NoiseRule};

use super::Site;
use crate::record::Record;

impl Site {
    /// The points to evaluate a second time, each with its record's number. A private site has none, since a
    /// repeat would tell the coordinator something of an exact result.
    #[doc(hidden)]
    pub fn due_checks(&self) -> Vec<(usize, Point)> {
        let Some(brief) = self.brief.as_ref().filter(|_| !self.is_private()) else {
            return Vec::new();
        };
        let mut positions = BTreeSet::<usize>::new();
        for (outcome, questions) in self.standing.questions.iter().enumerate() {
            let wild = questions.wild.iter().filter(|at| **at < self.records.len());
            positions.extend(wild.filter(|at| self.is_worth_a_repeat(brief, **at, outcome)));
        }
        let check = |position: usize| {
            let point = &self.records[position].point;
            let open = self.standing.bench.open().map(|task| &task.point);
            let tried = self.records.iter().map(|record| &record.point).chain(open);
            let is_due = tried.filter(|other| *other == point).count() == 1
                && brief.space.objection(point).is_none();
            is_due.then(|| (position + 1, point.clone()))
        };
        positions.into_iter().filter_map(check).collect()
    }

    /// Whether a wild result is worth an evaluation. One that would be the site's best may be a true narrow
    /// peak. Any other may be a true cliff, or hide what the study wanted to know. But an imported table can
    /// hold many such results, at points that the study has no use for. And a study that is said to have no
    /// noise expects no repeat that it can do without.
    fn is_worth_a_repeat(&self, brief: &Brief, position: usize, outcome: usize) -> bool {
        let Record { id, outcome: results, .. } = &self.records[position];
        let aim = brief.outcomes.get(outcome).and_then(|named| named.aim);
        let aim = aim.or_else(|| brief.directions().get(outcome).copied().map(Aim::Goal));
        let mut believed = (0..self.records.len()).filter_map(|at| self.believed(at, outcome));
        results.get(outcome).zip(aim).is_some_and(|(value, aim)| {
            let is_beaten = |other: f64| aim.score(value) > aim.score(other);
            brief.is_plausible(outcome, value)
                && (id.is_some() && brief.noise != NoiseRule::None || believed.all(is_beaten))
        })
    }
}
