//! Copying a state folder while its program runs.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use rusqlite::backup::{Backup, StepResult};

use crate::state::{Database, StateError, create_private_folder, file_error, open_private};

/// How long a backup waits for a gap between a busy program's writes.
const PATIENCE: Duration = Duration::from_secs(120);

/// What a state folder holds that is worth keeping.
pub struct Contents<'a> {
    /// Its database and that one's file name, if it has one yet.
    pub database: Option<(&'a Database, &'a str)>,
    /// Files and folders of files. Each is replaced whole or only grows, and may be absent.
    pub others: &'a [&'a str],
}

/// Makes `out` a state folder like `folder`, for its owner alone. It appears whole or not at all.
pub fn back_up(folder: &Path, contents: &Contents, out: &Path) -> Result<(), StateError> {
    if out.symlink_metadata().is_ok() {
        return Err(StateError::Exists(out.into()));
    }
    let parent = out.parent().filter(|parent| !parent.as_os_str().is_empty());
    let parent = parent.unwrap_or(Path::new("."));
    let scratch = tempfile::tempdir_in(parent).map_err(file_error(parent))?;
    let partial = scratch.path().join("backup");
    create_private_folder(&partial)?;
    // The database goes first, so that a log of what was sent is never behind it.
    if let Some((database, name)) = contents.database {
        copy_database(&database.sql, &partial.join(name))?;
    }
    for name in contents.others {
        copy(&folder.join(name), &partial.join(name))?;
    }
    fs::rename(&partial, out).map_err(file_error(out))?;
    #[cfg(unix)]
    for folder in [out, parent] {
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(file_error(folder))?;
    }
    Ok(())
}

fn copy_database(source: &Connection, path: &Path) -> Result<(), StateError> {
    open_private(path)?;
    let mut copy = Connection::open(path)?;
    let (backup, started) = (Backup::new(source, &mut copy)?, Instant::now());
    // All pages in one step: between steps, each write would start the copy again.
    while backup.step(-1)? != StepResult::Done {
        if started.elapsed() > PATIENCE {
            return Err(StateError::Database("it stayed locked".into()));
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

fn copy(from: &Path, to: &Path) -> Result<(), StateError> {
    if from.is_dir() {
        create_private_folder(to)?;
        for entry in fs::read_dir(from).map_err(file_error(from))? {
            let name = entry.map_err(file_error(from))?.file_name();
            copy(&from.join(&name), &to.join(&name))?;
        }
        return Ok(());
    }
    let mut source = match File::open(from) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        other => other.map_err(file_error(from))?,
    };
    let mut target = open_private(to)?;
    io::copy(&mut source, &mut target).and_then(|_| target.sync_all()).map_err(file_error(to))
}
