//! The column that gives each result's own error.

use super::layout::{Layout, listed};
use super::names::{names_errors, names_errors_of};
use super::{Numbers, Options, Row, Sheet, TableError, quoted};
use crate::wording::IGNORE;

impl Sheet<'_> {
    /// Whether a column's name says that it holds the errors of another.
    pub(super) fn holds_errors_of_another(&self, column: usize) -> bool {
        let name = &self.columns[column].name;
        self.columns.iter().any(|other| names_errors_of(name, &other.name))
    }
}

/// Reads that column, if there is one, and remembers the rows where it could not.
pub(super) struct Errors {
    column: Option<(usize, Numbers)>,
    results_are_percents: bool,
    unusable: Vec<u64>,
}

impl Errors {
    /// For the column `result`, which is one of `results`.
    pub fn find(
        layout: &Layout,
        result: usize,
        results: &[usize],
        options: &Options,
    ) -> Result<Self, TableError> {
        let (sheet, ignored) = (&layout.sheet, layout.sheet.ignored(options)?);
        let is_free = |at: &usize| !results.contains(at) && !layout.columns.contains(&Some(*at));
        let named = |is_it: &dyn Fn(&str) -> bool| {
            let mut free = (0..sheet.columns.len()).filter(is_free);
            free.find(|at| {
                let column = &sheet.columns[*at];
                column.numbers > 0 && !ignored.contains(at) && is_it(&column.name)
            })
        };
        let column = match &options.sd_column {
            Some(name) => Some(Some(sheet.column(name)?).filter(is_free).ok_or_else(|| {
                TableError::file("the column of errors is a parameter or the result; name another")
            })?),
            None => named(&|name| names_errors_of(name, &sheet.columns[result].name))
                .or_else(|| named(&names_errors).filter(|_| results.len() == 1)),
        };
        Ok(Self {
            column: column.map(|at| (at, layout.numbers(&[result, at], options))),
            results_are_percents: sheet.columns[result].greatest_percent.is_some(),
            unusable: Vec::new(),
        })
    }

    /// The standard deviation in a row. Beside plain results, a percentage could be meant two ways.
    pub fn read(&mut self, row: &Row) -> Option<f64> {
        let (column, numbers) = self.column.as_ref()?;
        let cell = Some(row.cell(*column)).filter(|cell| !cell.is_blank())?;
        let is_clear = self.results_are_percents || !cell.is_percent();
        let sd = numbers.read(cell).ok().filter(|sd| *sd >= 0.0 && is_clear);
        self.unusable.extend(sd.is_none().then_some(row.number));
        sd
    }

    pub fn notes(&self, sheet: &Sheet) -> Vec<String> {
        let Some((column, _)) = &self.column else { return Vec::new() };
        let name = quoted(&sheet.columns[*column].name);
        let mut notes = vec![format!(
            "The column {name} was taken for each result's standard deviation; {IGNORE} leaves it out."
        )];
        if !self.unusable.is_empty() {
            notes.push(format!(
                "{}: {name} is no number of 0 or more in the result's units, so the result has no \
                 error of its own.",
                listed(&self.unusable)
            ));
        }
        notes
    }
}
