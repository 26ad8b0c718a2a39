//! What a site keeps on disk.

use std::path::{Path, PathBuf};

use cokg_common::protocol::{Answer, Progress};
use cokg_common::space::Point;
use cokg_common::wire::v1;
use cokg_host::state::{Database, Schema, StateError, write_private};
use serde::{Deserialize, Serialize};

use crate::record::{Origin, Outcome, Record};
use crate::site::{Bench, Taken};
use crate::{Connection, Privacy, Task};

const SCHEMA: Schema = Schema {
    file: "agent.db",
    migrations: &[
        "
        CREATE TABLE settings (key TEXT PRIMARY KEY, json TEXT NOT NULL);
        CREATE TABLE records (
            number INTEGER PRIMARY KEY,
            origin TEXT NOT NULL,
            chosen_in INTEGER,
            point TEXT NOT NULL,
            value REAL,
            released TEXT
        );
    ",
        // A table of its own, since reading upgrades a folder that an older agent may be running on.
        "CREATE TABLE ids (number INTEGER PRIMARY KEY, id INTEGER NOT NULL);",
    ],
};
const RESERVE_BYTES: usize = 256 << 10;

/// Everything but the records. It changes together with them, in one transaction.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub privacy: Privacy,
    pub budget: Option<u32>,
    pub study_id: Option<String>,
    pub name: Option<String>,
    /// Only its `revision` is kept up; the rest is worked out from `bench`.
    pub progress: Progress,
    /// The one point in hand of the first version.
    #[serde(skip_serializing)]
    task: Option<Task>,
    #[serde(default)]
    pub bench: Bench,
    pub answer: Option<Answer>,
    /// Results as they were before a correction, so that a file which has them adds them no more.
    pub corrected_imports: Vec<(Point, f64)>,
    /// Whether a posterior has ever been built for sending.
    pub has_reported: bool,
    /// What the coordinator last warned this site of.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The coordinator's count of changes to the space, as far as this site has accepted them.
    #[serde(default)]
    pub space_revision: u32,
    /// The study with a space that holds every record, once the space has changed.
    #[serde(default)]
    pub covering: Option<v1::Brief>,
    /// The records' revision when the space last changed.
    #[serde(default)]
    pub changed_at: u64,
    /// Changes to the space that wait for this site's agreement, in words.
    #[serde(default)]
    pub unaccepted: Vec<String>,
}

impl Standing {
    /// Turns the first version's one point into a batch. Its records' numbers serve as their ids.
    fn upgrade(&mut self, records: &[Record]) {
        let task = self.task.take();
        if self.bench.last_id > 0 || task.is_none() && records.iter().all(|r| r.id.is_none()) {
            return;
        }
        self.bench.last_id = records.len() as u32;
        let last_assigned = records.iter().rfind(|record| record.origin == Origin::Assigned);
        let finished = Some(self.progress.finished_round).filter(|round| *round > 0);
        let finished = finished.zip(last_assigned.and_then(|record| record.id));
        let in_hand = task.map(|task| (task.round, self.bench.add(task.round, task.point)));
        let in_hand = in_hand.and_then(|(round, id)| Some((round?, id)));
        if let Some((round, id)) = in_hand.or(finished) {
            self.bench.batches.push(Taken { round, points: vec![(0, id)] });
            (self.bench.earlier_round, self.bench.taken_round) =
                (self.progress.finished_round, round);
        }
    }
}

/// A site's state: a folder, or memory.
#[derive(Debug)]
pub struct Store {
    database: Database,
    folder: Option<PathBuf>,
}

impl Store {
    /// Takes a state folder for this process, creating it if need be.
    pub fn open(folder: &Path) -> Result<Self, StateError> {
        Ok(Self { database: Database::open(folder, &SCHEMA)?, folder: Some(folder.into()) })
    }

    /// Opens a state folder to read it, even while an agent runs on it.
    pub fn inspect(folder: &Path) -> Result<Self, StateError> {
        Ok(Self { database: Database::inspect(folder, &SCHEMA)?, folder: Some(folder.into()) })
    }

    /// State that is lost with this value.
    pub fn in_memory() -> Result<Self, StateError> {
        Ok(Self { database: Database::in_memory(&SCHEMA)?, folder: None })
    }

    /// How the coordinator was last reached.
    pub fn connection(&self) -> Result<Option<Connection>, StateError> {
        self.database.setting("connection")
    }

    pub(crate) fn set_connection(&self, connection: &Connection) -> Result<(), StateError> {
        self.database.set("connection", connection)
    }

    pub(crate) fn folder(&self) -> Option<&Path> {
        self.folder.as_deref()
    }

    pub(crate) fn load(&self) -> Result<(Standing, Option<v1::Brief>, Vec<Record>), StateError> {
        let _snapshot = self.database.sql.unchecked_transaction()?;
        let query = "
            SELECT origin, chosen_in, point, value, released,
                   iif(origin = 'imported', NULL, coalesce(id, number))
            FROM records LEFT JOIN ids USING (number) ORDER BY number";
        let mut statement = self.database.sql.prepare(query)?;
        let records = statement.query_and_then([], |row| {
            let (origin, point): (String, String) = (row.get(0)?, row.get(2)?);
            let origin = Origin::ALL.into_iter().find(|known| known.name() == origin);
            let released: Option<String> = row.get(4)?;
            Ok::<_, StateError>(Record {
                id: row.get(5)?,
                origin: origin.ok_or(StateError::Damaged("a record has no origin".into()))?,
                chosen_in: row.get(1)?,
                point: serde_json::from_str(&point)?,
                outcome: row.get::<_, Option<f64>>(3)?.map_or(Outcome::FAILED, Outcome::value),
                released: released.map(|json| serde_json::from_str(&json)).transpose()?,
            })
        })?;
        let records: Vec<Record> = records.collect::<Result<_, _>>()?;
        let mut standing: Standing = self.database.setting("standing")?.unwrap_or_default();
        standing.upgrade(&records);
        Ok((standing, self.database.setting("brief")?, records))
    }

    /// Stores the standing, the study if given, and records at their positions: all or nothing.
    pub(crate) fn save(
        &self,
        standing: &Standing,
        brief: Option<&v1::Brief>,
        records: &[(usize, Record)],
    ) -> Result<(), StateError> {
        let write = || {
            self.database.set("standing", standing)?;
            brief.map_or(Ok(()), |brief| self.database.set("brief", brief))?;
            for (position, record) in records {
                let point = serde_json::to_string(&record.point)?;
                let released = record.released.as_ref().map(serde_json::to_string).transpose()?;
                let (number, origin) = (*position as i64 + 1, record.origin.name());
                let row = (number, origin, record.chosen_in, point, record.outcome.0, released);
                self.database.sql.execute("REPLACE INTO records VALUES (?, ?, ?, ?, ?, ?)", row)?;
                if let Some(id) = record.id {
                    self.database.sql.execute("REPLACE INTO ids VALUES (?, ?)", (number, id))?;
                }
            }
            Ok(())
        };
        match (self.database.atomically(write), self.reserve_path()) {
            (Err(_), Some(reserve))
                if !records.is_empty() && std::fs::remove_file(&reserve).is_ok() =>
            {
                self.database.atomically(write)
            }
            (result, _) => result,
        }
    }

    /// Sets disk space aside before an evaluation, so that a disk that fills meanwhile cannot
    /// cost its result.
    pub(crate) fn reserve_space(&self) -> Result<(), StateError> {
        let Some(path) = self.reserve_path().filter(|path| !path.exists()) else { return Ok(()) };
        // Random, since some file systems compress zeros to nothing.
        let bytes: Vec<u8> = rand::random_iter().take(RESERVE_BYTES).collect();
        write_private(&path, &bytes)
    }

    fn reserve_path(&self) -> Option<PathBuf> {
        self.folder().map(|folder| folder.join("reserve"))
    }
}
