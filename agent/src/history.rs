//! Past results into a site, and all results out of it.

use cokg_common::space::Point;
use cokg_common::table::{Ending, PlateRow};
use cokg_common::text::spreadsheet_safe;

use crate::site::Effect;
use crate::{AgentError, Outcome, Site};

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
    /// How many of the known rows gave their records outcomes that those lacked.
    pub completed: usize,
}

impl Site {
    /// Adds past results, all or none.
    ///
    /// Equal rows are replicates and all count, less as many of them as the site already has. So
    /// a file can be imported again after it has grown. A row with the settings of a point in
    /// hand answers that point.
    pub fn import(&mut self, rows: Vec<(Point, f64)>) -> Result<Imported, AgentError> {
        self.import_outcomes(
            rows.into_iter().map(|(at, value)| (at, Outcome::value(value))).collect(),
        )
    }

    /// The same for results that may have errors of their own, or several outcomes. A row that the
    /// site already has gives that record the errors and the outcomes that it lacks.
    pub fn import_outcomes(&mut self, rows: Vec<(Point, Outcome)>) -> Result<Imported, AgentError> {
        let space = self.record_space()?;
        let fits = |(point, outcome): &(Point, Outcome)| {
            let mut settings = space.active_settings(point).into_iter();
            point.len() == space.dimensions()
                && settings.all(|(parameter, setting)| parameter.tolerates(setting))
                && !outcome.has_failed()
        };
        if !rows.iter().all(fits) {
            return Err(AgentError::Usage(
                "a row lies outside the study, or has no finite result".into(),
            ));
        }
        let row = |(number, (point, Outcome { readings }))| PlateRow {
            number,
            id: None,
            point: space.canonical(point),
            endings: readings.map(|reading| reading.map_or(Ending::Blank, Ending::Value)).into(),
        };
        let rows = (1..).zip(rows).map(row).collect();
        // A private site releases a result that is not plausible like any other.
        let review =
            if self.is_private() { self.review_any_results(rows)? } else { self.review(rows)? };
        self.store_review(&review)?;
        let count = |is_of_kind: fn(&Effect) -> bool| {
            review.rows.iter().filter(|(_, effect)| is_of_kind(effect)).count()
        };
        let completed = count(|effect| matches!(effect, Effect::Completes(..)));
        let known = completed
            + count(|effect| matches!(effect, Effect::Nothing(_) | Effect::Replaces { .. }));
        let answered = count(|effect| matches!(effect, Effect::Answers(_)));
        Ok(Imported { added: review.rows.len() - known, known, answered, completed })
    }

    /// The results as CSV: a column per parameter, `value` or one per named outcome, and `value_sd`
    /// or the like if any has an error of its own.
    ///
    /// With `all`, failed evaluations are listed too, and each record's number and origin.
    pub fn export(&self, all: bool) -> Result<String, AgentError> {
        let (space, names) = (self.record_space()?, self.brief()?.outcome_names());
        let has_errors =
            |at: &usize| self.records.iter().any(|record| record.outcome.sd(*at).is_some());
        let with_errors: Vec<usize> = (0..names.len()).filter(has_errors).collect();
        let mut header: Vec<String> =
            space.parameters().iter().map(|p| p.name().to_owned()).collect();
        header.extend(names.iter().map(|name| name.to_string()));
        header.extend(with_errors.iter().map(|at| format!("{}_sd", names[*at])));
        header.extend(["record", "origin"].map(String::from).into_iter().filter(|_| all));
        let mut rows = vec![header];
        for (number, record) in
            (1..).zip(&self.records).filter(|(_, r)| all || !r.outcome.has_failed())
        {
            let settings =
                space.settings(&record.point).into_iter().map(|(p, value)| Some(p.text(value?)));
            let values = (0..names.len()).map(|at| record.outcome.get(at));
            let numbers = values.chain(with_errors.iter().map(|at| record.outcome.sd(*at)));
            let numbers = numbers.map(|number| Some(serde_json::json!(number?).to_string()));
            let mut cells: Vec<String> =
                settings.chain(numbers).map(Option::unwrap_or_default).collect();
            cells.extend(
                [format!("{number}"), record.origin.name().into()].into_iter().filter(|_| all),
            );
            rows.push(cells);
        }
        let mut table = csv::Writer::from_writer(Vec::new());
        for cells in rows {
            let cells = cells.iter().map(|cell| spreadsheet_safe(cell).into_owned());
            table.write_record(cells).expect("rows of one length go into memory");
        }
        Ok(String::from_utf8_lossy(&table.into_inner().unwrap_or_default()).into_owned())
    }
}
