//! Past results into a site, and all results out of it.

use cokg_common::space::Point;
use cokg_common::table::{Ending, PlateRow};
use cokg_common::text::spreadsheet_safe;

use crate::site::Effect;
use crate::{AgentError, Site};

/// What an import did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// New records.
    pub added: usize,
    /// Rows that the site already had.
    pub known: usize,
    /// How many of the new records answered a point that the site had been given.
    pub answered: usize,
}

impl Site {
    /// Adds past results, all or none.
    ///
    /// Equal rows are replicates and all count, less as many of them as the site already has. So
    /// a file can be imported again after it has grown. A row with the settings of a point in
    /// hand answers that point.
    pub fn import(&mut self, rows: Vec<(Point, f64)>) -> Result<Imported, AgentError> {
        let parameters = self.record_space()?.parameters();
        let fits = |(point, value): &(Point, f64)| {
            let mut settings = parameters.iter().zip(point);
            point.len() == parameters.len()
                && settings.all(|(parameter, setting)| parameter.tolerates(*setting))
                && value.is_finite()
        };
        if !rows.iter().all(fits) {
            return Err(AgentError::Usage(
                "a row lies outside the study, or has no finite result".into(),
            ));
        }
        let row = |(number, (point, value))| PlateRow {
            number,
            id: None,
            point,
            ending: Ending::Value(value),
        };
        let review = self.review((1..).zip(rows).map(row).collect())?;
        self.store_review(&review)?;
        let count = |is_of_kind: fn(&Effect) -> bool| {
            review.rows.iter().filter(|(_, effect)| is_of_kind(effect)).count()
        };
        let known = count(|effect| matches!(effect, Effect::Nothing(_)));
        let answered = count(|effect| matches!(effect, Effect::Answers(_)));
        Ok(Imported { added: review.rows.len() - known, known, answered })
    }

    /// The results as CSV: a column per parameter, and `value`.
    ///
    /// With `all`, failed evaluations are listed too, and each record's number and origin.
    pub fn export(&self, all: bool) -> Result<String, AgentError> {
        let parameters = self.record_space()?.parameters();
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
