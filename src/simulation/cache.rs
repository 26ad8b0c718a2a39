//! A command's results by point, so that an expensive deterministic objective runs once for each.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use cokg_agent::Values;
use cokg_host::state::{StateError, file_error, open_private};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Line {
    version: u32,
    point: Values,
    /// `None` for a failure.
    value: Option<f64>,
}

#[derive(Debug, Default)]
pub(super) struct Cache {
    values: Mutex<HashMap<String, Option<f64>>>,
    pub file: Option<PathBuf>,
}

impl Cache {
    pub fn open(path: &Path) -> Result<Self, StateError> {
        let mut text = String::new();
        open_private(path)?.read_to_string(&mut text).map_err(file_error(path))?;
        // Each entry starts a line, so one torn by a stop spoils no other.
        let lines: Vec<Line> =
            text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
        if let Some(line) = lines.iter().find(|line| line.version > VERSION) {
            return Err(StateError::Newer(line.version));
        } else if lines.is_empty() && !text.is_empty() {
            return Err(StateError::Damaged(format!("{} is not a cache", path.display())));
        }
        let entry = |line: Line| (serde_json::Value::from(line.point).to_string(), line.value);
        Ok(Self {
            values: Mutex::new(lines.into_iter().map(entry).collect()),
            file: Some(path.into()),
        })
    }

    pub fn get_or_evaluate<E: From<StateError>>(
        &self,
        point: Values,
        evaluate: impl FnOnce(&Values) -> Result<Option<f64>, E>,
    ) -> Result<Option<f64>, E> {
        let key = serde_json::Value::from(point.clone()).to_string();
        let values = || self.values.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = values().get(&key) {
            return Ok(*known);
        }
        let value = evaluate(&point)?;
        values().insert(key, value);
        if let Some(path) = &self.file {
            let line = format!("\n{}", serde_json::json!(Line { version: VERSION, point, value }));
            open_private(path)?.write_all(line.as_bytes()).map_err(file_error(path))?;
        }
        Ok(value)
    }
}
