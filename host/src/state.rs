//! State folders: readable by their owner only, used by one process at a time, safe in a crash.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use cokg_common::wording::STATE;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::program::{Blame, Cause};

/// Why stored state could not be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    /// Stop the other process.
    #[error("{0} is in use by another process; stop that one, or give this one its own {STATE}")]
    InUse(PathBuf),
    /// Point at the right folder.
    #[error("{0} does not exist; check {STATE}")]
    Missing(PathBuf),
    /// Choose another name.
    #[error("{0} exists already, and is left as it is; give --out a new name")]
    Exists(PathBuf),
    /// Upgrade.
    #[error("the state has schema version {0}, from a newer cokg; upgrade to open it")]
    Newer(u32),
    /// Free some space.
    #[error("the disk is full; free some space and start again. What was stored before is intact")]
    DiskFull,
    /// Restore a backup.
    #[error("the state is damaged ({0}); restore it from a backup")]
    Damaged(String),
    /// Check the path and its permissions.
    #[error("cannot use {0}: {1}; check the path and its permissions")]
    File(PathBuf, io::Error),
    /// Check the disk.
    #[error("the state database failed: {0}; check the disk, its free space and its permissions")]
    Database(String),
}

impl Blame for StateError {
    fn blame(&self) -> Cause {
        match self {
            Self::Missing(_) | Self::Newer(_) | Self::Damaged(_) | Self::Exists(_) => {
                Cause::BadInput
            }
            _ => Cause::Other,
        }
    }
}

impl From<rusqlite::Error> for StateError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::DiskFull,
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                Self::Damaged(error.to_string())
            }
            _ => Self::Database(error.to_string()),
        }
    }
}

impl From<serde_json::Error> for StateError {
    /// Leaves out serde's own text, which can quote a record.
    fn from(_: serde_json::Error) -> Self {
        Self::Damaged("an entry does not parse".into())
    }
}

/// Turns an I/O error on `path` into a [`StateError`].
pub fn file_error(path: &Path) -> impl Fn(io::Error) -> StateError + '_ {
    move |error| match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => StateError::DiskFull,
        _ => StateError::File(path.into(), error),
    }
}

/// Creates a folder, and any missing parent, for its owner alone.
pub fn create_private_folder(path: &Path) -> Result<(), StateError> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).map_err(file_error(path))
}

/// Opens a file for appending, creating it for its owner alone.
pub fn open_private(path: &Path) -> Result<File, StateError> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.create(true).append(true).read(true).open(path).map_err(file_error(path))
}

/// Writes a file for its owner alone. A crash leaves the old content or the new.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<(), StateError> {
    let write = || {
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        let folder = folder.unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        #[cfg(unix)]
        File::open(folder)?.sync_all()?;
        Ok(())
    };
    write().map_err(file_error(path))
}

/// Whether a process has taken the folder.
pub fn is_in_use(folder: &Path) -> bool {
    let lock = File::open(folder.join("lock"));
    lock.is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// A database's file name, and the SQL that takes it from each schema version to the next.
pub struct Schema {
    /// The file's name in the state folder.
    pub file: &'static str,
    /// Entry `n` upgrades version `n`. Released entries never change. The first must create
    /// `settings (key TEXT PRIMARY KEY, json TEXT NOT NULL)`.
    pub migrations: &'static [&'static str],
}

/// An open database, with the folder's lock if it may write.
#[derive(Debug)]
pub struct Database {
    /// The connection.
    pub sql: Connection,
    _lock: Option<Lock>,
}

/// Closing the file would not be enough while a forked process, such as a worker, still has it.
#[derive(Debug)]
struct Lock {
    file: File,
    /// A fork shares the lock, and must not take it from its parent.
    owner: u32,
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.owner == std::process::id() {
            let _ = self.file.unlock();
        }
    }
}

impl Database {
    /// Takes the folder for this process, creating and upgrading the database as needed.
    ///
    /// The lock is the operating system's, so it goes with the process however that ends.
    pub fn open(folder: &Path, schema: &Schema) -> Result<Self, StateError> {
        create_private_folder(folder)?;
        let lock = open_private(&folder.join("lock"))?;
        // A process that was just killed can take a moment to let go.
        let patience = Instant::now() + Duration::from_millis(500);
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::Error(error) => return Err(file_error(folder)(error)),
                _ if Instant::now() > patience => return Err(StateError::InUse(folder.into())),
                _ => std::thread::sleep(Duration::from_millis(20)),
            }
        }
        let path = folder.join(schema.file);
        if !path.exists() {
            open_private(&path)?;
        }
        let lock = Lock { file: lock, owner: std::process::id() };
        Self::prepare(Connection::open(path)?, schema, Some(lock))
    }

    /// Opens an existing database to read it, beside a process that may be writing.
    pub fn inspect(folder: &Path, schema: &Schema) -> Result<Self, StateError> {
        let path = folder.join(schema.file);
        if !path.exists() {
            return Err(StateError::Missing(path));
        }
        // Writable, so that SQLite can roll back what a killed process left half done.
        let sql = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        let database = Self::prepare(sql, schema, None)?;
        database.sql.pragma_update(None, "query_only", true)?;
        Ok(database)
    }

    /// A database that lasts as long as this value.
    pub fn in_memory(schema: &Schema) -> Result<Self, StateError> {
        Self::prepare(Connection::open_in_memory()?, schema, None)
    }

    fn prepare(
        mut sql: Connection,
        schema: &Schema,
        lock: Option<Lock>,
    ) -> Result<Self, StateError> {
        sql.busy_timeout(Duration::from_secs(30))?;
        sql.pragma_update(None, "synchronous", "EXTRA")?;
        let version = |sql: &Connection| {
            sql.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))
        };
        let latest = schema.migrations.len() as u32;
        if version(&sql)? != latest {
            let upgrade =
                sql.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
            let found = version(&upgrade)?;
            for migration in
                schema.migrations.get(found as usize..).ok_or(StateError::Newer(found))?
            {
                upgrade.execute_batch(migration)?;
            }
            upgrade.pragma_update(None, "user_version", latest)?;
            upgrade.commit()?;
        }
        Ok(Self { sql, _lock: lock })
    }

    /// The value stored under `key`.
    pub fn setting<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, StateError> {
        let query = "SELECT json FROM settings WHERE key = ?";
        let json: Option<String> = self.sql.query_row(query, [key], |row| row.get(0)).optional()?;
        Ok(json.map(|json| serde_json::from_str(&json)).transpose()?)
    }

    /// Stores a value under `key`.
    pub fn set(&self, key: &str, value: &impl Serialize) -> Result<(), StateError> {
        let json = serde_json::to_string(value)?;
        self.sql.execute("REPLACE INTO settings VALUES (?, ?)", (key, json))?;
        Ok(())
    }

    /// Stores all that `write` does, or none of it.
    pub fn atomically(
        &self,
        write: impl FnOnce() -> Result<(), StateError>,
    ) -> Result<(), StateError> {
        let transaction = self.sql.unchecked_transaction()?;
        write()?;
        Ok(transaction.commit()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &str = "CREATE TABLE settings (key TEXT PRIMARY KEY, json TEXT NOT NULL);";
    const OLD: Schema = Schema { file: "test.db", migrations: &[FIRST] };
    const NEW: Schema =
        Schema { file: "test.db", migrations: &[FIRST, "UPDATE settings SET key = 'b';"] };

    #[test]
    fn old_state_is_migrated_and_newer_state_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        Database::open(folder.path(), &OLD).unwrap().set("a", &7).unwrap();
        assert_eq!(Database::open(folder.path(), &NEW).unwrap().setting("b").unwrap(), Some(7));
        assert!(matches!(Database::open(folder.path(), &OLD), Err(StateError::Newer(2))));
    }

    #[test]
    fn a_failed_migration_leaves_the_old_state() {
        let folder = tempfile::tempdir().unwrap();
        Database::open(folder.path(), &OLD).unwrap().set("a", &7).unwrap();
        let broken = Schema { file: "test.db", migrations: &[FIRST, "DELETE FROM settings; oops"] };
        assert!(Database::open(folder.path(), &broken).is_err());
        assert_eq!(Database::open(folder.path(), &OLD).unwrap().setting("a").unwrap(), Some(7));
    }

    #[test]
    fn a_full_database_says_so_and_keeps_its_content() {
        let database = Database::in_memory(&OLD).unwrap();
        database.set("a", &7).unwrap();
        database.sql.pragma_update(None, "max_page_count", 4).unwrap();
        let write = || database.set("a", &8).and_then(|()| database.set("b", &vec![1; 100_000]));
        assert!(matches!(database.atomically(write), Err(StateError::DiskFull)));
        assert_eq!(database.setting("a").unwrap(), Some(7));
    }
}
