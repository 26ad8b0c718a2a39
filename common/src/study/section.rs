//! Typed access to one table of a study file, with errors that name the key and the remedy.

use std::ops::RangeInclusive;
use std::time::Duration;

use toml::{Table, Value};

use super::file::KEYS;
use super::{Named, StudyError};
use crate::text::nearest;
use crate::wording::Phrase;

pub(super) type Result<T> = std::result::Result<T, StudyError>;

pub(super) struct Section<'a> {
    table: &'a Table,
    /// Starts each message: empty at the top level.
    place: String,
}

impl<'a> Section<'a> {
    pub fn new(table: &'a Table, place: String) -> Self {
        Self { table, place }
    }

    /// The section at this position among those of its kind.
    pub fn named(table: &'a Table, kind: &str, position: usize) -> Self {
        match table.get("name").and_then(Value::as_str) {
            Some(name) => Self::new(table, format!("{kind} `{name}`: ")),
            None => Self::new(table, format!("{kind} {position}: ")),
        }
    }

    /// A table inside this one.
    pub fn within(&self, table: &'a Table) -> Self {
        Self::new(table, self.place.clone())
    }

    /// Like [`Self::refuse_keys_except`], with a remedy of its own for a key of the top level.
    pub fn refuse_misplaced_keys(&self, known: &[&str]) -> Result<()> {
        let is_misplaced =
            |key: &&str| KEYS.contains(key) && !known.contains(key) && *key != "name";
        match self.table.keys().map(String::as_str).find(is_misplaced) {
            Some(key) => Err(self.fault(&format!(
                "move `{key}` above the first [[parameter]], and any other section"
            ))),
            None => self.refuse_keys_except(known),
        }
    }

    pub fn refuse_keys_except(&self, known: &[&str]) -> Result<()> {
        match self.table.keys().find(|key| !known.contains(&key.as_str())) {
            Some(key) => {
                let guess = nearest(key, known);
                Err(self.fault(&format!("unknown key `{key}`; did you mean `{guess}`?")))
            }
            None => Ok(()),
        }
    }

    pub fn fault(&self, message: &str) -> StudyError {
        StudyError::Key(format!("{}{message}", self.place))
    }

    pub fn missing(&self, key: &str, example: &str) -> StudyError {
        let remedy = Phrase { command_line: "add a line such as:", python: "add it, as in" };
        self.fault(&format!("`{key}` is missing; {remedy} {key} = {example}"))
    }

    /// The value of `key`, if present; an error says that it must be `expected`.
    pub fn get<T>(
        &self,
        key: &str,
        expected: &str,
        convert: impl FnOnce(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.table.get(key) else { return Ok(None) };
        let fault = || self.fault(&format!("`{key}` must be {expected}, not {value}"));
        convert(value).map(Some).ok_or_else(fault)
    }

    pub fn text(&self, key: &str) -> Result<Option<&'a str>> {
        self.get(key, "text in quotes", Value::as_str)
    }

    pub fn number(&self, key: &str) -> Result<Option<f64>> {
        self.get(key, "a finite number, without quotes", number)
    }

    pub fn count(&self, key: &str, allowed: RangeInclusive<usize>) -> Result<Option<usize>> {
        let expected = format!("a whole number from {} to {}", allowed.start(), allowed.end());
        self.get(key, &expected, |value| {
            let whole = number(value).filter(|number| *number >= 0.0 && number.fract() == 0.0)?;
            Some(whole as usize).filter(|count| allowed.contains(count))
        })
    }

    pub fn duration(&self, key: &str) -> Result<Option<Duration>> {
        const TEN_YEARS: Duration = Duration::from_secs(3653 * 86_400);
        self.get(key, "a time such as \"30s\", \"10m\" or \"2days\", up to 10 years", |value| {
            humantime::parse_duration(value.as_str()?).ok().filter(|time| *time <= TEN_YEARS)
        })
    }

    pub fn word<T: Named>(&self, key: &str) -> Result<Option<T>> {
        let words: Vec<String> = T::NAMES.iter().map(|(word, _)| format!("\"{word}\"")).collect();
        self.get(key, &format!("one of {}", words.join(", ")), |value| {
            T::from_name(value.as_str()?)
        })
    }

    pub fn tables(&self, key: &str) -> Result<Vec<&'a Table>> {
        let expected = Phrase {
            command_line: format!("sections headed [[{key}]], with double brackets"),
            python: format!("a list of dicts ([[{key}]] in a file)"),
        };
        let tables = |value: &'a Value| value.as_array()?.iter().map(Value::as_table).collect();
        Ok(self.get(key, &expected.chosen(), tables)?.unwrap_or_default())
    }
}

pub(super) fn number(value: &Value) -> Option<f64> {
    let number = value.as_float().or(value.as_integer().map(|whole| whole as f64));
    number.filter(|number| number.is_finite())
}
