//! A command's results by point, so that an expensive deterministic objective runs once for each.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use cokg_agent::{Outcome, Values};
use cokg_common::per_outcome;
use cokg_host::state::{StateError, file_error, open_private};
use serde::{Deserialize, Serialize};

/// Version 2 is that of a line with named outcomes. Any other is still written as version 1.
const VERSION: u32 = 2;

#[derive(Serialize, Deserialize)]
struct Line {
    version: u32,
    point: Values,
    /// The names of the outcomes, if they have any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    outcomes: Vec<String>,
    /// `None` for a failure, and for an outcome that is lacking.
    #[serde(with = "per_outcome")]
    value: Vec<Option<f64>>,
}

impl Line {
    fn key(&self) -> String {
        serde_json::json!([self.point, self.outcomes]).to_string()
    }

    fn outcome(&self) -> Outcome {
        Outcome::values(self.value.iter().map(|value| value.unwrap_or(f64::NAN)))
    }
}

#[derive(Debug, Default)]
pub(super) struct Cache {
    values: Mutex<HashMap<String, Outcome>>,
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
        let entry = |line: Line| (line.key(), line.outcome());
        Ok(Self {
            values: Mutex::new(lines.into_iter().map(entry).collect()),
            file: Some(path.into()),
        })
    }

    pub fn get_or_evaluate<E: From<StateError>>(
        &self,
        point: Values,
        outcomes: &[String],
        evaluate: impl FnOnce(&Values) -> Result<Outcome, E>,
    ) -> Result<Outcome, E> {
        let version = if outcomes.is_empty() { 1 } else { VERSION };
        let mut line = Line { version, point, outcomes: outcomes.to_vec(), value: Vec::new() };
        let values = || self.values.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = values().get(&line.key()) {
            return Ok(*known);
        }
        let outcome = evaluate(&line.point)?;
        values().insert(line.key(), outcome);
        if let Some(path) = &self.file {
            line.value = (0..outcomes.len().max(1)).map(|position| outcome.get(position)).collect();
            let text = format!("\n{}", serde_json::json!(line));
            open_private(path)?.write_all(text.as_bytes()).map_err(file_error(path))?;
        }
        Ok(outcome)
    }
}
