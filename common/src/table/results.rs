//! The columns of results, one for each outcome, and past results as a whole table.

use super::errors::Errors;
use super::layout::{Layout, listed};
use super::names::{names_errors, nearest_header, says_failed, says_not_measured};
use super::{Numbers, Options, Row, Rows, Sheet, TableError, quoted};
use crate::space::{Parameter, Point, Space};
use crate::study::Plausible;
use crate::wording::{IGNORE, RELATED, RESULT_COLUMN, SD_COLUMN};

/// One outcome's result. There is no `Debug`.
#[derive(Clone, Copy, PartialEq)]
pub struct Reading {
    /// The result.
    pub value: f64,
    /// The standard deviation of its own error, if it has one.
    pub sd: Option<f64>,
}

/// A point, and its result for each outcome that it has one for.
pub type Measured = (Point, Vec<Option<Reading>>);

/// Where each outcome's results and their errors are.
pub(super) struct ResultColumns {
    /// For each outcome, unless the table lacks it.
    each: Vec<Option<(usize, Errors)>>,
    /// The columns that there are.
    pub columns: Vec<usize>,
    pub numbers: Numbers,
    plausible: Vec<Plausible>,
}

/// The column of each outcome. Several are found by their names alone.
fn find_columns(layout: &Layout, options: &Options) -> Result<Vec<Option<usize>>, TableError> {
    let (sheet, names) = (&layout.sheet, &options.outcomes);
    if names.len() > 1 && (options.result_column.is_some() || options.sd_column.is_some()) {
        return Err(TableError::File(format!(
            "with several outcomes, columns go by their names, as in `yield` and `yield_sd`; \
             rename them, and leave out {RESULT_COLUMN} and {SD_COLUMN}"
        )));
    }
    let ignored = sheet.ignored(options)?;
    let mut columns: Vec<Option<usize>> = Vec::new();
    for name in names.iter().filter(|_| options.result_column.is_none()) {
        let found = sheet.find(name)?.filter(|at| !ignored.contains(at));
        if found.is_some() && (columns.contains(&found) || layout.columns.contains(&found)) {
            return Err(TableError::File(format!(
                "the column for `{name}` fits something else too; give each a column of its name"
            )));
        }
        columns.push(found);
    }
    match names.len() {
        _ if columns.iter().any(Option::is_some) => Ok(columns),
        0 | 1 => Ok(vec![Some(layout.result_column(options)?)]),
        _ => Err(TableError::File(format!(
            "no column is called after an outcome; add or rename one: `{}`",
            names.join("`, `")
        ))),
    }
}

impl ResultColumns {
    pub fn find(layout: &Layout, options: &Options) -> Result<Self, TableError> {
        let found = find_columns(layout, options)?;
        let columns: Vec<usize> = found.iter().flatten().copied().collect();
        let with_errors =
            |column: usize| Ok((column, Errors::find(layout, column, &columns, options)?));
        let each = found.iter().map(|column| column.map(with_errors).transpose());
        let each = each.collect::<Result<_, TableError>>()?;
        let (numbers, plausible) = (layout.numbers(&columns, options), options.plausible.clone());
        Ok(Self { each, numbers, columns, plausible })
    }

    /// How many outcomes there are.
    pub fn count(&self) -> usize {
        self.each.len()
    }

    /// An outcome's column, unless the table lacks it, or the row says that it was not measured.
    pub fn filled(&self, row: &Row, outcome: usize) -> Option<usize> {
        let (column, _) = self.each[outcome].as_ref()?;
        let cell = row.cell(*column);
        let is_missing = cell.is_blank() || self.count() > 1 && says_not_measured(&cell.text());
        (!is_missing).then_some(*column)
    }

    /// The number in an outcome's column, with its error.
    pub fn read(
        &mut self,
        layout: &Layout,
        row: &Row,
        outcome: usize,
    ) -> Result<Option<Reading>, String> {
        let Some((column, errors)) = &mut self.each[outcome] else { return Ok(None) };
        let value = layout.result(row, *column, &self.numbers)?;
        let name = &layout.sheet.columns[*column].name;
        if let Some(fault) = self.plausible.get(outcome).and_then(|own| own.objection(name, value))
        {
            return Err(format!("row {}: {fault}", row.number));
        }
        Ok(Some(Reading { value, sd: errors.read(row) }))
    }

    pub fn notes(&self, layout: &Layout, options: &Options) -> Vec<String> {
        let mut notes = layout.percent_notes(&self.columns);
        let mut spare = layout.spare_columns(options).unwrap_or_default();
        spare.retain(|at| !self.columns.contains(at) && !layout.sheet.holds_errors_of_another(*at));
        let spare: Vec<&str> =
            spare.iter().map(|at| layout.sheet.columns[*at].name.as_str()).collect();
        for (outcome, found) in self.each.iter().enumerate() {
            match found {
                Some((_, errors)) => notes.extend(errors.notes(&layout.sheet)),
                None => {
                    let name = &options.outcomes[outcome];
                    let hint = match nearest_header(name, &spare) {
                        "" => String::new(),
                        header => format!(
                            " If {} does, rename it and give the file again.",
                            quoted(header)
                        ),
                    };
                    notes.push(format!(
                        "No column gives {}, so no row has a result for it.{hint}",
                        quoted(name)
                    ));
                }
            }
        }
        notes
    }
}

/// A note of the columns that vary, and are neither a parameter nor among those `used`. The model
/// would take whatever such a column does to the results for noise, or for a parameter's effect.
fn unused_columns_note(layout: &Layout, used: &[usize], options: &Options) -> Option<String> {
    /// How many names the note lists.
    const LISTED: usize = 5;
    let (sheet, ignored) = (&layout.sheet, layout.sheet.ignored(options).ok()?);
    let is_dropped = |at: &usize| {
        let column = &sheet.columns[*at];
        let is_known =
            layout.columns.contains(&Some(*at)) || used.contains(at) || ignored.contains(at);
        let holds_errors = names_errors(&column.name)
            || sheet.holds_errors_of_another(*at)
            || options.sd_column.iter().any(|name| sheet.column(name).ok() == Some(*at));
        // `export --all` writes a column called `origin`.
        let is_bookkeeping = column.bookkeeping().is_some() || column.name == "origin";
        column.varies && !is_known && !holds_errors && !is_bookkeeping
    };
    let dropped = Vec::from_iter((0..sheet.columns.len()).filter(is_dropped));
    let names =
        Vec::from_iter(dropped.iter().take(LISTED).map(|at| quoted(&sheet.columns[*at].name)));
    let subject = match dropped.len() {
        0 => return None,
        1 => format!("The column {} varies, but is", names[0]),
        count if count <= LISTED => format!("The columns {} vary, but are", names.join(", ")),
        count => {
            format!("The columns {} and {} more vary, but are", names.join(", "), count - LISTED)
        }
    };
    Some(format!(
        "{subject} not in the study, so all rows count as results of one objective. If some are \
         from a similar one, such as another substrate, give each such group a table of its own, \
         with {RELATED}. Otherwise {IGNORE} silences this note."
    ))
}

/// Each row's point and results, and the names of the columns of results.
///
/// Past work need not meet the constraints or be a listed design, and its settings may lie just
/// outside the bounds: it still informs the model.
pub fn measurements(
    bytes: &[u8],
    space: &Space,
    options: &Options,
) -> Result<(Rows<Measured>, Vec<String>), TableError> {
    read_measurements(bytes, space, options, None, |_, measured| measured)
}

/// Each row's text in the column `label`, with the row's point and results. Without such a column
/// the text is empty.
pub fn labelled_measurements(
    bytes: &[u8],
    space: &Space,
    options: &Options,
    label: Option<&str>,
) -> Result<Rows<(String, Measured)>, TableError> {
    Ok(read_measurements(bytes, space, options, label, |text, measured| (text, measured))?.0)
}

fn read_measurements<T>(
    bytes: &[u8],
    space: &Space,
    options: &Options,
    label: Option<&str>,
    entry: fn(String, Measured) -> T,
) -> Result<(Rows<T>, Vec<String>), TableError> {
    let names: Vec<&str> = space.parameters().iter().map(Parameter::name).collect();
    let sheet = Sheet::read(bytes, &names, options.sheet.as_deref())?;
    let label = label.map(|name| sheet.column(name)).transpose()?;
    let layout = Layout::new(sheet, space, |added| added.previously().is_some())?;
    let mut results = ResultColumns::find(&layout, options)?;
    let (mut read, mut asides) = (Vec::new(), Vec::new());
    let numbers = layout.numbers(&results.columns, options);
    let mut rows = layout.rows(&numbers, |row| {
        if layout.is_aside(row, &results.columns) {
            asides.push(row.number);
            return Ok(None);
        }
        let point = layout.point(row, &numbers)?;
        let outcomes = 0..results.count();
        let has_result =
            |at| results.filled(row, at).is_some_and(|at| !says_failed(&row.cell(at).text()));
        let has_result: Vec<bool> = outcomes.clone().map(has_result).collect();
        let is_empty = !has_result.contains(&true);
        // With no result at all, reading one gives the reason.
        let reading = |outcome: usize| match is_empty || has_result[outcome] {
            true => results.read(&layout, row, outcome),
            false => Ok(None),
        };
        let readings = outcomes.map(reading).collect::<Result<_, _>>()?;
        let text = match label {
            Some(at) if row.cell(at).is_blank() => return Err(layout.fault(row, at, "is empty")),
            Some(at) => row.cell(at).text().trim().to_owned(),
            None => String::new(),
        };
        read.push((row.number, point.clone()));
        Ok(Some(entry(text, (point, readings))))
    })?;
    if !asides.is_empty() {
        rows.notes.push(format!("{}: no experiment, so left out.", listed(&asides)));
    }
    for (parameter, _) in
        space.parameters().iter().zip(&layout.columns).filter(|(_, at)| at.is_none())
    {
        let (name, value) = (parameter.name(), parameter.previously().map(|at| parameter.text(at)));
        rows.notes.extend(
            value.map(|value| format!("No column gives `{name}`, so it is {value} in every row.")),
        );
    }
    rows.notes.extend(results.notes(&layout, options));
    let used = Vec::from_iter(results.columns.iter().copied().chain(label));
    rows.notes.extend(unused_columns_note(&layout, &used, options));
    let points = read.iter().map(|(number, point)| (*number, point));
    rows.notes.extend(layout.overshoot_notes(points));
    Ok((rows, results.columns.iter().map(|at| layout.sheet.columns[*at].name.clone()).collect()))
}
