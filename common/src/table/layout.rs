//! Reading a table's rows as the points of a space.

use super::names::{is_called, labels_a_summary, names_a_result, names_errors};
use super::{Cell, Numbers, Options, Row, Rows, Sheet, TableError, quoted};
use crate::space::{Domain, Parameter, Point, Space};
use crate::text::{round_to, spreadsheet_safe};
use crate::wording::RESULT_COLUMN;

/// How many row numbers a note lists.
const ROWS_LISTED: usize = 5;

/// The index of the value of a choice that a cell gives.
fn choice(parameter: &Parameter, cell: &Cell, numbers: &Numbers) -> Option<f64> {
    let Domain::Choices(values) = parameter.domain() else { return None };
    let (text, number) = (cell.text(), numbers.read(cell).ok());
    let only = |fits: &dyn Fn(usize, &str) -> bool| {
        let mut found = (0..values.len()).filter(|at| fits(*at, &parameter.text(*at as f64)));
        found.next().filter(|_| found.next().is_none())
    };
    let found = only(&|_, value| value == text || spreadsheet_safe(value) == text)
        .or_else(|| only(&|_, value| is_called(&text, value)))
        .or_else(|| only(&|at, _| number.is_some() && values[at].as_f64() == number))
        // A spreadsheet makes a number of text such as "05" or "1.50".
        .or_else(|| only(&|_, value| number.is_some() && value.parse().ok() == number));
    found.map(|at| at as f64)
}

/// Whether percentages up to `greatest` are meant as shares of 1, since only so do they fit.
fn takes_fractions(parameter: &Parameter, greatest: f64) -> bool {
    parameter.range().high <= 1.0 && greatest > 1.0
}

fn value(
    parameter: &Parameter,
    cell: &Cell,
    numbers: &Numbers,
    as_fraction: bool,
) -> Result<f64, String> {
    let outside = || format!("{} is not {}", quoted(&cell.text()), parameter.describe());
    if parameter.is_choice() && *cell != Cell::Uncalculated {
        return choice(parameter, cell, numbers).ok_or_else(outside);
    }
    let mut number = numbers.read(cell)?;
    if as_fraction && cell.is_percent() {
        number = round_to(number / 100.0, 15);
    }
    if parameter.admits(number) {
        return Ok(parameter.snap(number));
    }
    parameter.tolerates(number).then_some(number).ok_or_else(outside)
}

/// The setting of `parameter` that a person typed, or why it is none. It may lie just outside the
/// bounds, or between two steps.
pub fn setting(parameter: &Parameter, text: &str) -> Result<f64, String> {
    let (cell, numbers) = (Cell::of(text), Numbers::typed());
    let as_fraction = numbers.read(&cell).is_ok_and(|number| takes_fractions(parameter, number));
    value(parameter, &cell, &numbers, as_fraction)
}

/// Row numbers in words: all of a few, or the first of many.
pub(super) fn listed(rows: &[u64]) -> String {
    let shown: Vec<String> = rows.iter().take(ROWS_LISTED).map(u64::to_string).collect();
    match rows.len() {
        1 => format!("Row {}", shown[0]),
        count if count <= ROWS_LISTED => format!("Rows {}", shown.join(", ")),
        count => format!("Rows {} and {} more", shown.join(", "), count - ROWS_LISTED),
    }
}

/// A sheet, and where each parameter is in it.
pub(super) struct Layout<'a> {
    pub sheet: Sheet<'a>,
    pub space: &'a Space,
    /// For each parameter, its column, unless it may lack one.
    pub columns: Vec<Option<usize>>,
}

impl<'a> Layout<'a> {
    /// A column may be missing if `has_default` says so of its parameter, or that is conditional.
    pub fn new(
        mut sheet: Sheet<'a>,
        space: &'a Space,
        has_default: impl Fn(&Parameter) -> bool,
    ) -> Result<Self, TableError> {
        let mut columns = Vec::new();
        for parameter in space.parameters() {
            let name = parameter.name();
            let may_lack = has_default(parameter) || !parameter.when().is_empty();
            let found = if may_lack { sheet.find(name)? } else { Some(sheet.column(name)?) };
            if let Some(column) = found.map(|at| &sheet.columns[at]) {
                if columns.contains(&found) {
                    let both = format!("the column {} fits two parameters", quoted(&column.name));
                    return Err(TableError::File(format!(
                        "{both}; give each a column of its name"
                    )));
                } else if !is_called(&column.name, name) {
                    sheet.notes.push(format!(
                        "The column {} was taken for `{name}`.",
                        quoted(&column.name)
                    ));
                }
            }
            columns.push(found);
        }
        Ok(Self { sheet, space, columns })
    }

    /// The columns of numbers that hold no parameter, and are not plainly something else.
    pub fn spare_columns(&self, options: &Options) -> Result<Vec<usize>, TableError> {
        let ignored = self.sheet.ignored(options)?;
        let could_be = |at: &usize| {
            let column = &self.sheet.columns[*at];
            let is_free = !self.columns.contains(&Some(*at)) && !ignored.contains(at);
            let has_results = column.is_numeric() || names_a_result(&column.name);
            is_free && has_results && column.bookkeeping().is_none()
        };
        let stated = options.sd_column.as_ref().map(|name| self.sheet.column(name)).transpose()?;
        let holds_errors = |at: &usize| {
            let is_named = names_errors(&self.sheet.columns[*at].name);
            is_named || stated == Some(*at) || self.sheet.holds_errors_of_another(*at)
        };
        let spare = (0..self.sheet.columns.len()).filter(could_be);
        let (errors, others): (Vec<usize>, Vec<usize>) = spare.partition(holds_errors);
        // A study may well minimise a standard deviation.
        Ok(if others.is_empty() { errors } else { others })
    }

    pub fn result_column(&self, options: &Options) -> Result<usize, TableError> {
        let spare = self.spare_columns(options)?;
        let value = self.sheet.find("value")?.filter(|at| spare.contains(at));
        let column = match (&options.result_column, value, &spare[..]) {
            (Some(name), ..) => self.sheet.column(name)?,
            (None, Some(column), _) | (None, None, &[column]) => column,
            (None, None, []) => {
                let remedy = format!("add one called `value`, or name it with {RESULT_COLUMN}");
                return Err(TableError::File(format!("no column holds results; {remedy}")));
            }
            (None, None, several) => return Err(self.sheet.unclear_result(several)),
        };
        if self.columns.contains(&Some(column)) {
            return Err(TableError::file("the result column is a parameter; name another"));
        }
        Ok(column)
    }

    pub fn numbers(&self, others: &[usize], options: &Options) -> Numbers {
        let columns = self.columns.iter().zip(self.space.parameters());
        let numeric =
            columns.filter(|(_, parameter)| !parameter.is_choice()).flat_map(|(at, _)| *at);
        Numbers::of(
            &self.sheet,
            &numeric.chain(others.iter().copied()).collect::<Vec<_>>(),
            options,
        )
    }

    pub fn fault(&self, row: &Row, column: usize, reason: &str) -> String {
        format!("row {}, column `{}`: {reason}", row.number, self.sheet.columns[column].name)
    }

    fn is_in_fractions(&self, axis: usize) -> bool {
        let greatest = self.columns[axis].and_then(|at| self.sheet.columns[at].greatest_percent);
        greatest.is_some_and(|greatest| takes_fractions(&self.space.parameters()[axis], greatest))
    }

    /// What a row gives for the parameter at `axis`, whose column is `column`.
    pub fn setting(
        &self,
        row: &Row,
        axis: usize,
        column: usize,
        numbers: &Numbers,
    ) -> Result<f64, String> {
        value(&self.space.parameters()[axis], row.cell(column), numbers, self.is_in_fractions(axis))
            .map_err(|why| self.fault(row, column, &why))
    }

    pub fn point(&self, row: &Row, numbers: &Numbers) -> Result<Point, String> {
        let value = |(axis, parameter): (usize, &Parameter)| match self.columns[axis] {
            Some(column) => self.setting(row, axis, column, numbers),
            None => parameter.previously().ok_or_else(|| {
                let cause = if parameter.when().is_empty() { "has no id" } else { "needs a value" };
                format!(
                    "row {}: it {cause}, and no column gives `{}`",
                    row.number,
                    parameter.name()
                )
            }),
        };
        self.of_the_active(self.space.parameters().iter().enumerate().map(value).collect())
    }

    /// The point with these settings. What a row says of a parameter that is not active is passed over.
    pub fn of_the_active(&self, settings: Vec<Result<f64, String>>) -> Result<Point, String> {
        let point: Point = settings.iter().map(|read| *read.as_ref().unwrap_or(&0.0)).collect();
        for (read, is_active) in settings.into_iter().zip(self.space.active(&point)) {
            if is_active {
                read?;
            }
        }
        Ok(self.space.canonical(point))
    }

    /// The result in a row. Among percentages, a bare fraction could be meant either way.
    pub fn result(&self, row: &Row, column: usize, numbers: &Numbers) -> Result<f64, String> {
        let cell = row.cell(column);
        let number = numbers.read(cell).map_err(|why| self.fault(row, column, &why))?;
        let among_percents = self.sheet.columns[column].greatest_percent.is_some();
        if among_percents && !cell.is_percent() && number != 0.0 && number.abs() <= 1.0 {
            let doubt = format!("`{}` stands among percentages; write it as one", cell.text());
            return Err(self.fault(row, column, &doubt));
        }
        Ok(number)
    }

    /// The label of a row that sums up the others. It may stand anywhere before the row's numbers.
    fn summary_label(&self, row: &Row, numbers: &Numbers) -> Option<String> {
        let mut words = row.filled().take_while(|(_, cell)| !cell.is_number());
        let (_, label) = words.find(|(column, cell)| {
            let axis = self.columns.iter().position(|at| *at == Some(*column));
            labels_a_summary(&cell.text())
                && axis.is_none_or(|axis| self.setting(row, axis, *column, numbers).is_err())
        })?;
        Some(quoted(&label.text()))
    }

    /// Reads each row but those that sum up the others. `read` gives `None` to pass one over.
    pub fn rows<T>(
        &self,
        numbers: &Numbers,
        mut read: impl FnMut(&Row) -> Result<Option<T>, String>,
    ) -> Result<Rows<T>, TableError> {
        let mut rows =
            Rows { good: Vec::new(), faults: Vec::new(), notes: self.sheet.notes.clone() };
        self.sheet.each_row(|row| {
            if let Some(label) = self.summary_label(row, numbers) {
                rows.notes
                    .push(format!("Row {} is labelled {label}, and was left out.", row.number));
            } else if self.sheet.may_be_shifted(row) {
                let remedy = "put quotes round cells with commas, or give the column a name";
                let number = row.number;
                rows.faults
                    .push(format!("row {number}: it has more cells than the header; {remedy}"));
            } else {
                match read(row) {
                    Ok(good) => rows.good.extend(good),
                    Err(fault) => rows.faults.push(fault),
                }
            }
        })?;
        Ok(rows)
    }

    /// How the percentages of the parameters' columns, and of the `results`, were read.
    pub fn percent_notes(&self, results: &[usize]) -> Vec<String> {
        let settings = self.columns.iter().enumerate();
        let settings = settings.filter(|(axis, _)| !self.space.parameters()[*axis].is_choice());
        let settings = settings.filter_map(|(axis, at)| Some(((*at)?, self.is_in_fractions(axis))));
        let note = |(at, as_fraction): (usize, bool)| {
            let column = &self.sheet.columns[at];
            let percent = column.greatest_percent?;
            let read = if as_fraction { round_to(percent / 100.0, 15) } else { percent };
            Some(format!("In the column {}, {percent}% was read as {read}.", quoted(&column.name)))
        };
        settings.chain(results.iter().map(|result| (*result, false))).filter_map(note).collect()
    }

    /// For each parameter, a note of the rows whose setting is near its values but not one of them.
    pub fn overshoot_notes<'p>(
        &self,
        points: impl Iterator<Item = (u64, &'p Point)> + Clone,
    ) -> Vec<String> {
        let note = |(axis, parameter): (usize, &Parameter)| {
            let beyond = points.clone().filter(|(_, point)| !parameter.admits(point[axis]));
            let rows: Vec<u64> = beyond.map(|(number, _)| number).collect();
            let (name, allowed) = (parameter.name(), parameter.describe());
            rows.first()?;
            Some(format!(
                "{}: `{name}` is not quite {allowed}, and was kept as it is.",
                listed(&rows)
            ))
        };
        self.space.parameters().iter().enumerate().filter_map(note).collect()
    }

    /// Whether a row is a remark beside the table, or a lone figure under it.
    pub fn is_aside(&self, row: &Row, results: &[usize]) -> bool {
        let settings = || self.columns.iter().flatten().map(|at| row.cell(*at));
        let is_remark = row.filled().count() == 1 && !row.cells.iter().any(Cell::is_number);
        let is_last = row.number == self.sheet.last_row;
        let has_no_result = results.iter().all(|result| row.cell(*result).is_blank());
        let is_bare = settings().all(Cell::is_blank) && (is_last || has_no_result);
        is_remark || is_bare
    }
}

impl Sheet<'_> {
    pub(super) fn ignored(&self, options: &Options) -> Result<Vec<usize>, TableError> {
        options.ignore.iter().map(|name| self.column(name)).collect()
    }

    pub(super) fn unclear_result(&self, columns: &[usize]) -> TableError {
        let names: Vec<String> = columns.iter().map(|at| quoted(&self.columns[*at].name)).collect();
        let doubt = format!("the results could be in any of {}", names.join(", "));
        TableError::File(format!("{doubt}; name one with {RESULT_COLUMN}"))
    }
}

/// The points that a table lists. Other columns are ignored.
pub fn designs(bytes: &[u8], space: &Space, options: &Options) -> Result<Vec<Point>, TableError> {
    let names: Vec<&str> = space.parameters().iter().map(Parameter::name).collect();
    let layout =
        Layout::new(Sheet::read(bytes, &names, options.sheet.as_deref())?, space, |_| false)?;
    let numbers = layout.numbers(&[], options);
    let design = |row: &Row| {
        let point = layout.point(row, &numbers)?;
        match space.objection_to_design(&point) {
            Some(why) => Err(format!("row {}: {why}", row.number)),
            None => Ok(Some(point)),
        }
    };
    layout.rows(&numbers, design)?.all()
}
