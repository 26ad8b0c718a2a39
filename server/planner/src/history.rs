//! What each site has evaluated, is evaluating and has failed at. No result is here, only points.

use std::collections::{BTreeSet, HashSet};

use cokg_math::method::{MAX_BATCH, NoiseRule};
use cokg_math::space::{Point, key};
use serde::{Deserialize, Serialize};

/// How many evaluations are remembered, so that memory does not grow with the rounds. It is well
/// over the most that can be among a round's candidates.
const REMEMBERED: usize = 3 * MAX_BATCH;

/// Some of a study's outcomes: bit `n` stands for the outcome at position `n`.
pub type OutcomeSet = u8;

/// How far an evaluation has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// The site holds the point, and has no result yet.
    Pending,
    /// It gave no result.
    Failed,
    /// It gave a result, and the site's last report holds these outcomes at this very point. That is
    /// none until the site has reported, and none if the site ran other settings than were asked.
    Succeeded(OutcomeSet),
}

/// One point that was assigned to one site.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evaluation {
    /// The site's name. It is unknown in state from before the coordinator kept it.
    pub site: Option<String>,
    /// The round that assigned the point.
    pub round: u32,
    /// The point.
    pub point: Point,
    /// How far it has come.
    pub state: State,
}

impl Evaluation {
    /// Whether the evaluation is this site's, or may be.
    pub fn is_by(&self, site: &str) -> bool {
        self.site.as_deref().is_none_or(|own| own == site)
    }

    /// Whether it is known to have given a result for the outcome at this position.
    pub(crate) fn measured(&self, outcome: usize) -> bool {
        matches!(self.state, State::Succeeded(outcomes) if outcomes >> outcome & 1 == 1)
    }
}

/// A study's latest evaluations, the oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// Those that are remembered.
    pub evaluations: Vec<Evaluation>,
    /// A digest of each older point, in a study that must never assign a point twice.
    pub dropped: BTreeSet<u64>,
}

impl History {
    /// Adds an evaluation. Beyond the limit, the oldest is forgotten.
    pub fn note(&mut self, evaluation: Evaluation, noise: NoiseRule) {
        self.evaluations.push(evaluation);
        if self.evaluations.len() > REMEMBERED {
            let oldest = self.evaluations.remove(0);
            self.dropped.extend((noise == NoiseRule::None).then(|| digest(&oldest.point)));
        }
    }

    /// Takes back a site's latest failure or success at a point, which the site has corrected.
    pub fn forget(&mut self, site: &str, point: &Point, failed: bool) {
        let is_meant = |at: &Evaluation| {
            at.is_by(site) && at.point == *point && (at.state == State::Failed) == failed
        };
        if let Some(position) = self.evaluations.iter().rposition(is_meant) {
            self.evaluations.remove(position);
        }
    }

    /// Takes note of which of its successes a site's report holds. `held` gives the report's outcomes at
    /// a point, or `None` if the report does not cover that point.
    pub fn confirm(&mut self, site: &str, held: impl Fn(&Point) -> Option<OutcomeSet>) {
        for evaluation in self.evaluations.iter_mut().filter(|evaluation| evaluation.is_by(site)) {
            let State::Succeeded(outcomes) = &mut evaluation.state else { continue };
            let Some(held) = held(&evaluation.point) else { continue };
            // A success whose site is unknown may be another's, so this report can only add to it.
            *outcomes = if evaluation.site.is_some() { held } else { *outcomes | held };
        }
    }

    /// Counts the evaluations at these points as the newest, so that they are forgotten last.
    pub fn renew<'a>(&mut self, points: impl IntoIterator<Item = &'a Point>) {
        let keys: HashSet<_> = points.into_iter().map(|point| key(point)).collect();
        self.evaluations.sort_by_cached_key(|evaluation| keys.contains(&key(&evaluation.point)));
    }

    /// The evaluations that gave a result.
    pub fn succeeded(&self) -> impl DoubleEndedIterator<Item = &Evaluation> + Clone {
        self.evaluations.iter().filter(|at| matches!(at.state, State::Succeeded(_)))
    }

    /// The evaluations that await a result.
    pub fn pending(&self) -> impl Iterator<Item = &Evaluation> {
        self.evaluations.iter().filter(|evaluation| evaluation.state == State::Pending)
    }

    /// A test of whether a point has ever been assigned, for use on many points.
    pub(crate) fn was_assigned(&self) -> impl Fn(&[f64]) -> bool {
        let remembered: HashSet<u64> =
            self.evaluations.iter().map(|at| digest(&at.point)).collect();
        move |point| remembered.contains(&digest(point)) || self.dropped.contains(&digest(point))
    }
}

/// The FNV-1a hash of a point. Digests are stored, so it must not change.
fn digest(point: &[f64]) -> u64 {
    let bytes = key(point).into_iter().flat_map(u64::to_le_bytes);
    bytes.fold(0xcbf2_9ce4_8422_2325, |sum, byte| {
        (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renewed_point_outlasts_newer_ones_and_only_a_study_without_noise_recalls_the_rest() {
        for noise in [NoiseRule::Learned, NoiseRule::None] {
            let mut history = History::default();
            for number in 0..2 * REMEMBERED {
                let (point, state) = (vec![number as f64], State::Succeeded(1));
                history.note(Evaluation { site: None, round: 1, point, state }, noise);
                if number % MAX_BATCH == 9 {
                    history.renew([&vec![7.0]]);
                }
            }
            assert_eq!(history.succeeded().count(), REMEMBERED);
            let (was_assigned, recalls) = (history.was_assigned(), noise == NoiseRule::None);
            let found = [0.0, 7.0, 8.0, -1.0].map(|at| was_assigned(&[at]));
            assert_eq!(found, [recalls, true, recalls, false]);
        }
    }
}
