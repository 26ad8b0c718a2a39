//! What the coordinator must not forget. It holds no posterior: sites send theirs again.

use std::collections::BTreeMap;

use cokg_common::prior::SharedPrior;
use cokg_common::protocol::{Answer, Assignment, SiteName};
use cokg_common::space::Point;
use cokg_common::study::{Study, difference};
use cokg_host::state::StateError;
use serde::{Deserialize, Serialize};

use crate::ServerError;
use crate::planning::{Disagreement, Outcomes};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Presence {
    #[default]
    Present,
    /// Its last report was invalid, so rounds go on without it until it sends a valid one.
    Excused,
    Left,
    /// It left with the final answer, so it is expected back if the study goes on.
    Finished,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Seat {
    pub presence: Presence,
    /// The latest point that it was given.
    pub assignment: Option<Assignment>,
    /// Whether that point is still to be evaluated, as far as is known.
    pub evaluating: bool,
    /// Whether that evaluation failed, once the site has said.
    pub failed: Option<bool>,
    /// Whether it has been given the final answer.
    pub told: bool,
    /// Its own candidates, when sites work alone.
    pub candidates: Option<Vec<Point>>,
    /// Its own prior, likewise.
    #[serde(default)]
    pub prior: Option<SharedPrior>,
    /// How its last report was at odds with the rest.
    #[serde(default)]
    pub disagreement: Option<Disagreement>,
}

/// The durable state of a study.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub(super) study_id: String,
    terms: BTreeMap<String, String>,
    pub(super) rounds: u32,
    /// The round that is open.
    pub(super) round: u32,
    pub(super) done: bool,
    pub(super) answer: Option<Answer>,
    /// `None` while they are the study's first.
    pub(super) candidates: Option<Vec<Point>>,
    pub(super) prior: Option<SharedPrior>,
    pub(super) seats: BTreeMap<SiteName, Seat>,
    pub(super) outcomes: Outcomes,
}

impl Ledger {
    /// The state of a study that has not begun. `study_id` must differ from any earlier one.
    pub fn new(study: &Study, study_id: String) -> Self {
        Self {
            study_id,
            terms: study.terms(),
            rounds: study.brief.rounds,
            round: 1,
            done: false,
            answer: None,
            candidates: None,
            prior: study.first_prior(),
            seats: BTreeMap::new(),
            outcomes: Outcomes::default(),
        }
    }

    /// Checks that this is the state of `study`, and reopens it if `rounds` has risen.
    pub(super) fn resume(&mut self, study: &Study) -> Result<(), ServerError> {
        let (old, new) = (self.rounds, study.brief.rounds);
        let lowered = (new < old).then(|| format!("rounds was {old} and is now {new}"));
        if let Some(changes) = difference(&self.terms, &study.terms()).or(lowered) {
            return Err(ServerError::ChangedStudy(changes));
        }
        let sets =
            self.seats.values().map(|seat| &seat.candidates).chain([&self.candidates]).flatten();
        let assigned =
            self.seats.values().flat_map(|seat| &seat.assignment).map(|given| &given.point);
        let answer = self.answer.iter().map(|answer| &answer.point);
        let mut points = sets.flatten().chain(assigned).chain(answer).chain(self.outcomes.points());
        if self.round == 0 || !points.all(|point| study.brief.space.spans(point)) {
            return Err(StateError::Damaged("a stored point lies outside the study".into()).into());
        }
        drop(points);
        // State from before the coordinator pooled keeps its length scales.
        if let Some(first) = study.first_prior() {
            let prior = self.prior.get_or_insert(first.clone());
            prior.pooling = prior.pooling.take().or(first.pooling);
        }
        if new > old && self.done {
            self.done = false;
            for seat in self.seats.values_mut() {
                seat.told = false;
                if seat.presence == Presence::Finished {
                    seat.presence = Presence::Present;
                }
            }
        }
        self.rounds = new;
        Ok(())
    }
}
