//! What the coordinator keeps on disk: its ledger, each round's answer, and what the page shows.

use std::path::Path;

use cokg_common::per_outcome::PerOutcome;
use cokg_common::protocol::Answer;
use cokg_common::study::Brief;
use cokg_host::backup::{Contents, back_up};
use cokg_host::state::{Database, Schema, StateError};
use cokg_page::View;

use crate::rounds::{Ledger, Status};

const SCHEMA: Schema = Schema {
    file: "coordinator.db",
    migrations: &[
        "
        CREATE TABLE settings (key TEXT PRIMARY KEY, json TEXT NOT NULL);
        CREATE TABLE answers (rounds INTEGER PRIMARY KEY, json TEXT NOT NULL);
    ",
        // The ledger holds batches and its study's brief. Reading it upgrades it.
        "",
        // The ledger's history says which site made each evaluation. Reading it upgrades it too.
        "",
    ],
};
/// The most answers that a snapshot has; a longer study is thinned.
const COURSE_LENGTH: u32 = 300;

/// A coordinator's state: a folder, or memory.
#[derive(Debug)]
pub struct Store(Database);

/// What can be shown of a study.
#[derive(Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// What is being optimised.
    pub brief: Brief,
    /// Where it stands.
    pub status: Status,
    /// The answer over the rounds.
    pub course: Vec<Answer>,
    /// One for each outcome, as far as there are any.
    pub(crate) views: Vec<Option<View>>,
}

impl Store {
    /// Takes a state folder for this process, creating it if need be.
    pub fn open(folder: &Path) -> Result<Self, StateError> {
        Database::open(folder, &SCHEMA).map(Self)
    }

    /// Opens a state folder to read it, even while a coordinator runs on it.
    pub fn inspect(folder: &Path) -> Result<Self, StateError> {
        Database::inspect(folder, &SCHEMA).map(Self)
    }

    /// State that is lost with this value.
    pub fn in_memory() -> Result<Self, StateError> {
        Database::in_memory(&SCHEMA).map(Self)
    }

    /// Copies a state folder to the new folder `out`, even while a coordinator runs on it. Kits are
    /// left out.
    pub fn back_up(folder: &Path, out: &Path) -> Result<(), StateError> {
        let others = &crate::authority::FILES;
        let has_only_keys = folder.join(others[0]).exists() && !folder.join(SCHEMA.file).exists();
        let store = (!has_only_keys).then(|| Self::inspect(folder)).transpose()?;
        let database = store.as_ref().map(|store| (&store.0, SCHEMA.file));
        back_up(folder, &Contents { database, others }, out)
    }

    /// The status as it was last stored.
    pub(crate) fn status(&self) -> Result<Option<Status>, StateError> {
        self.0.setting("status")
    }

    /// The stored ledger, unless the study has not begun.
    pub fn ledger(&self) -> Result<Option<Ledger>, StateError> {
        let mut ledger: Option<Ledger> = self.0.setting("ledger")?;
        if let Some(ledger) = ledger.as_mut().filter(|ledger| ledger.brief.is_none()) {
            ledger.brief = self.0.setting("brief")?;
        }
        Ok(ledger)
    }

    /// Has the study go on as if no site had lent it results.
    pub fn forget_lenders(&self) -> Result<(), StateError> {
        let Some(mut ledger) = self.ledger()? else { return Ok(()) };
        if ledger.forget_lenders() { self.0.set("ledger", &ledger) } else { Ok(()) }
    }

    /// Stores a ledger together with its status and answer.
    pub fn save(&self, ledger: &Ledger, status: &Status) -> Result<(), StateError> {
        self.0.atomically(|| {
            if let Some(answer) = &status.answer {
                // Only the latest front is ever shown, and the status has that.
                let mut answer = answer.clone();
                answer.front = None;
                let row = (answer.rounds, serde_json::to_string(&answer)?);
                self.0.sql.execute("REPLACE INTO answers VALUES (?, ?)", row)?;
            }
            self.save_status(status)?;
            self.0.set("ledger", ledger)
        })
    }

    pub(crate) fn save_status(&self, status: &Status) -> Result<(), StateError> {
        self.0.set("status", status)
    }

    pub(crate) fn save_views(&self, views: Vec<Option<View>>) -> Result<(), StateError> {
        self.0.set("view", &PerOutcome(views))
    }

    /// What can be shown of the study.
    pub fn snapshot(&self) -> Result<Snapshot, StateError> {
        let _consistent = self.0.sql.unchecked_transaction()?;
        let absent = || StateError::Damaged("the coordinator never started on it".into());
        let brief = self.ledger()?.and_then(|ledger| ledger.brief).ok_or_else(absent)?;
        let status: Status = self.status()?.ok_or_else(absent)?;
        let last = status.answer.as_ref().map_or(0, |answer| answer.rounds);
        let query = "SELECT json FROM answers WHERE rounds % ? = 0 OR rounds = ? ORDER BY rounds";
        let mut statement = self.0.sql.prepare(query)?;
        let course = statement.query_and_then((last / COURSE_LENGTH + 1, last), |row| {
            Ok::<_, StateError>(serde_json::from_str(&row.get::<_, String>(0)?)?)
        })?;
        Ok(Snapshot {
            brief: brief.try_into().map_err(|error| StateError::Damaged(format!("{error}")))?,
            course: course.collect::<Result<_, _>>()?,
            views: self.0.setting("view")?.map_or(Vec::new(), |PerOutcome(views)| views),
            status,
        })
    }
}
