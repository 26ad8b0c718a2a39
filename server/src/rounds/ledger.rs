//! What the coordinator must not forget. It holds no posterior, so after a restart sites send theirs again.

use std::collections::{BTreeMap, BTreeSet};

use cokg_common::per_outcome;
use cokg_common::prior::SharedPrior;
use cokg_common::protocol::{Answer, SiteName};
use cokg_common::space::Point;
use cokg_common::study::Study;
use cokg_common::wire::v1;
use cokg_planner::{Evaluation, History, State};
use serde::{Deserialize, Serialize};

use super::seat::Seat;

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
    /// Whether the study has ended because no point was left to learn from.
    #[serde(default)]
    pub(super) is_exhausted: bool,
    pub(super) answer: Option<Answer>,
    /// Whether sites have answers of their own beside that one. Those are never stored.
    #[serde(default)]
    pub(super) has_own_answers: bool,
    /// For each outcome in which sites differ: the percentage of their variation that they have in common.
    #[serde(default)]
    pub(super) common_percent: BTreeMap<String, u32>,
    /// While answers lack some site's results: the best answer from before they did.
    #[serde(default)]
    pub(super) earlier_answer: Option<Answer>,
    /// `None` while they are the study's first.
    pub(super) candidates: Option<Vec<Point>>,
    /// Whether the open round's surveys may differ from site to site. Earlier versions sent all the same.
    #[serde(default)]
    pub(super) asks_sites_apart: bool,
    /// One for each outcome; empty if each site fits its own.
    #[serde(rename = "prior", with = "per_outcome")]
    pub(super) priors: Vec<SharedPrior>,
    pub(super) seats: BTreeMap<SiteName, Seat>,
    /// The evaluations that have ended. Those that are pending are in the seats.
    #[serde(default)]
    pub(super) history: History,
    #[serde(default, rename = "outcomes", skip_serializing)]
    history_of_version_2: Option<PointLists>,
}

/// How the first two versions of the ledger held the history, without the sites' names.
#[derive(Clone, Debug, PartialEq, Deserialize)]
struct PointLists {
    failed: Vec<Point>,
    succeeded: Vec<Point>,
    repeated: Vec<Point>,
    #[serde(default)]
    dropped: BTreeSet<u64>,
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
            is_exhausted: false,
            answer: None,
            has_own_answers: false,
            common_percent: BTreeMap::new(),
            earlier_answer: None,
            candidates: None,
            asks_sites_apart: false,
            priors: study.first_priors(),
            seats: BTreeMap::new(),
            history: History::default(),
            history_of_version_2: None,
        }
    }

    /// Drops the seats of the sites that only lend their results, and says whether there were any.
    pub(crate) fn forget_lenders(&mut self) -> bool {
        let before = self.seats.len();
        self.seats.retain(|_, seat| !seat.lends);
        self.seats.len() < before
    }

    /// Brings what an earlier version stored into today's form.
    pub(super) fn upgrade(&mut self) {
        let Some(old) = self.history_of_version_2.take() else { return };
        self.seats.values_mut().for_each(Seat::upgrade);
        // Each site's next report confirms those of the successes that are its own.
        let failed = old.failed.into_iter().map(|point| (point, State::Failed));
        let succeeded =
            old.repeated.into_iter().chain(old.succeeded).map(|at| (at, State::Succeeded(0)));
        let evaluation = |(point, state)| Evaluation { site: None, round: 0, point, state };
        let evaluations = failed.chain(succeeded).map(evaluation).collect();
        self.history = History { evaluations, dropped: old.dropped };
        let mut warnings = self.answer.iter().flat_map(|answer| &answer.warnings);
        self.is_exhausted = warnings.any(|warning| warning.contains("nothing is left to learn"));
    }
}
