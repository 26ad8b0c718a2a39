//! What the coordinator must not forget. It holds no posterior: sites send theirs again.

use std::collections::BTreeMap;

use cokg_common::per_outcome;
use cokg_common::prior::SharedPrior;
use cokg_common::protocol::{Answer, SiteName};
use cokg_common::space::Point;
use cokg_common::study::Study;
use cokg_common::wire::v1;
use serde::{Deserialize, Serialize};

use super::seat::Seat;
use crate::planning::Outcomes;

/// The durable state of a study.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub(super) study_id: String,
    pub(super) terms: BTreeMap<String, String>,
    /// The space that its points lie in. The first version kept that beside the ledger.
    #[serde(default)]
    pub(crate) brief: Option<v1::Brief>,
    /// How many times that space has changed.
    #[serde(default)]
    pub(super) space_revision: u32,
    pub(super) rounds: u32,
    /// The round that is open.
    pub(super) round: u32,
    pub(super) done: bool,
    pub(super) answer: Option<Answer>,
    /// `None` while they are the study's first.
    pub(super) candidates: Option<Vec<Point>>,
    /// One for each outcome; empty if each site fits its own.
    #[serde(rename = "prior", with = "per_outcome")]
    pub(super) priors: Vec<SharedPrior>,
    pub(super) seats: BTreeMap<SiteName, Seat>,
    pub(super) outcomes: Outcomes,
}

impl Ledger {
    /// The state of a study that has not begun. `study_id` must differ from any earlier one.
    pub fn new(study: &Study, study_id: String) -> Self {
        Self {
            study_id,
            terms: study.terms(),
            brief: Some((&study.brief).into()),
            space_revision: 0,
            rounds: study.brief.rounds,
            round: 1,
            done: false,
            answer: None,
            candidates: None,
            priors: study.first_priors(),
            seats: BTreeMap::new(),
            outcomes: Outcomes::default(),
        }
    }
}
