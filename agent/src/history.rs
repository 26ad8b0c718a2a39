//! Past results into a site, and all results out of it.

use std::collections::HashMap;

use cokg_common::candidates::key;
use cokg_common::space::Point;
use cokg_common::text::spreadsheet_safe;

use crate::record::{Origin, Record};
use crate::site::MAX_RECORDS;
use crate::{AgentError, Outcome, Site};

/// What an import did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// New records.
    pub added: usize,
    /// Rows that the site already had.
    pub known: usize,
}

impl Site {
    /// Adds past results, all or none.
    ///
    /// Equal rows are replicates and all count, less as many of them as the site already has. So
    /// a file can be imported again after it has grown.
    pub fn import(&mut self, rows: Vec<(Point, f64)>) -> Result<Imported, AgentError> {
        let space = &self.brief()?.space;
        if !rows.iter().all(|(point, value)| space.spans(point) && value.is_finite()) {
            return Err(AgentError::Usage(
                "a row lies outside the study, or has no finite result".into(),
            ));
        }
        let mut held: HashMap<_, usize> = HashMap::new();
        let results =
            self.records.iter().filter_map(|record| Some((&record.point, record.outcome.0?)));
        let corrected =
            self.standing.corrected_imports.iter().map(|(point, value)| (point, *value));
        for (point, value) in results.chain(corrected) {
            *held.entry((key(point), key(&[value]))).or_default() += 1;
        }
        let total = rows.len();
        let new = rows.into_iter().filter(|(point, value)| {
            let matched = held.get_mut(&(key(point), key(&[*value]))).filter(|count| **count > 0);
            matched.map(|count| *count -= 1).is_none()
        });
        let record = |(point, value)| {
            let outcome = Outcome::value(value);
            Record { origin: Origin::Imported, chosen_in: None, point, outcome, released: None }
        };
        let records: Vec<_> = (self.records.len()..).zip(new.map(record)).collect();
        let added = records.len();
        if self.records.len() + added > MAX_RECORDS {
            let remedy = "import the rows that matter most";
            return Err(AgentError::Usage(format!(
                "a site holds at most {MAX_RECORDS} records; {remedy}"
            )));
        }
        self.commit(self.standing.clone(), records)?;
        Ok(Imported { added, known: total - added })
    }

    /// The results as CSV: a column per parameter, and `value`.
    ///
    /// With `all`, failed evaluations are listed too, and each record's number and origin.
    pub fn export(&self, all: bool) -> Result<String, AgentError> {
        let parameters = self.brief()?.space.parameters();
        let names = parameters.iter().map(|parameter| parameter.name().to_owned());
        let extra = |number: String, origin: &str| all.then(|| [number, origin.to_owned()]);
        let mut rows =
            vec![(names.collect(), "value".to_owned(), extra("record".into(), "origin"))];
        for (number, record) in
            (1..).zip(&self.records).filter(|(_, r)| all || r.outcome.0.is_some())
        {
            let settings: Vec<_> =
                parameters.iter().zip(&record.point).map(|(p, v)| p.text(*v)).collect();
            let value = record.outcome.0.map(|value| serde_json::json!(value).to_string());
            rows.push((
                settings,
                value.unwrap_or_default(),
                extra(number.to_string(), record.origin.name()),
            ));
        }
        let mut table = csv::Writer::from_writer(Vec::new());
        for (settings, value, extra) in rows {
            let cells = settings.into_iter().chain([value]).chain(extra.into_iter().flatten());
            let cells = cells.map(|cell| spreadsheet_safe(&cell).into_owned());
            table.write_record(cells).expect("rows of one length go into memory");
        }
        Ok(String::from_utf8_lossy(&table.into_inner().unwrap_or_default()).into_owned())
    }
}
