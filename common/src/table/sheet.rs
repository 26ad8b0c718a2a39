//! Finding the table in a file: its header, its columns, and where its rows begin.

use std::cmp::Reverse;
use std::ops::ControlFlow;

use super::column::Column;
use super::names::{is_called, is_called_but_for_unit, nearest_header};
use super::source::Source;
use super::{Cell, Row, TableError};
use crate::wording::SHEET;

/// How far down the header is looked for.
const TITLE_ROWS: usize = 50;
/// Longer text is no unit.
const LONGEST_UNIT: usize = 20;
/// Longer text is cut in a header, where it can name nothing.
const LONGEST_NAME: usize = 256;

/// A table with its header found and its columns summed up.
#[derive(Debug)]
pub struct Sheet<'a> {
    source: Source<'a>,
    pub(super) columns: Vec<Column>,
    /// How many rows that are not blank come before the body.
    above: usize,
    /// How many rows the body has, and the number of its last.
    pub(super) rows: usize,
    pub(super) last_row: u64,
    /// How many cells a row of a text file has, blank ones included.
    usual_cells: usize,
    /// What was guessed in finding it, a sentence each.
    pub(super) notes: Vec<String>,
}

/// The names that `rows[position]` gives its columns. A blank takes the name from the line above, as
/// under a merged cell, unless that line is a title.
fn header(rows: &[Row], position: usize) -> Vec<String> {
    let row = &rows[position];
    let above = rows[..position].last();
    let above = above.filter(|above| above.number + 1 == row.number && above.filled().count() > 1);
    let name = |column: usize| {
        let cell = above.filter(|_| row.cell(column).is_blank()).unwrap_or(row).cell(column);
        cell.text().chars().take(LONGEST_NAME).collect()
    };
    (0..row.cells.len().max(above.map_or(0, |above| above.cells.len()))).map(name).collect()
}

/// How well the best header row fits, and its position.
fn header_row(rows: &[Row], wanted: &[&str]) -> Option<(usize, usize)> {
    let score = |position: usize| {
        if wanted.is_empty() {
            let words = rows[position].filled().filter(|(_, cell)| !cell.is_number()).count();
            let below = rows[position + 1..].iter().take(TITLE_ROWS);
            return words.min(below.map(|row| row.filled().count()).max().unwrap_or(0));
        }
        let header = header(rows, position);
        let has = |name: &&&str| header.iter().any(|cell| fits(cell, name));
        wanted.iter().filter(has).count()
    };
    let scored = (0..rows.len().min(TITLE_ROWS)).map(|position| (score(position), position));
    scored.max_by_key(|(score, position)| (*score, Reverse(*position)))
}

fn fits(cell: &str, name: &str) -> bool {
    is_called(cell, name) || is_called_but_for_unit(cell, name)
}

fn first_rows(source: &Source) -> Result<Vec<Row>, TableError> {
    let mut rows = Vec::new();
    source.each_row(|row| {
        rows.push(row);
        if rows.len() < 2 * TITLE_ROWS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(rows)
}

impl<'a> Sheet<'a> {
    /// Finds the table whose header has the `wanted` names, or the widest if none are given.
    pub fn read(bytes: &'a [u8], wanted: &[&str], sheet: Option<&str>) -> Result<Self, TableError> {
        let mut found = Vec::new();
        for source in Source::all(bytes, sheet)? {
            let rows = first_rows(&source)?;
            found.extend(header_row(&rows, wanted).map(|(score, position)| {
                let usual_cells = rows[position].written;
                (score, source, header(&rows, position), position + 1, usual_cells)
            }));
        }
        found.sort_by_key(|(score, ..)| Reverse(*score));
        if let [first, second, ..] = &found[..]
            && let (Source::Worksheet { name, .. }, Source::Worksheet { name: other, .. }) =
                (&first.1, &second.1)
            && !wanted.is_empty()
            && first.0 == second.0
            && 2 * second.0 > wanted.len()
        {
            let both = format!("sheets `{name}` and `{other}` both fit");
            return Err(TableError::File(format!("{both}; choose one with {SHEET}")));
        }
        let empty = || TableError::file("the table is empty; it needs a header and rows");
        let (_, source, names, above, usual_cells) = found.into_iter().next().ok_or_else(empty)?;
        let columns = names.into_iter().map(Column::named).collect();
        let notes = Vec::new();
        Self { source, columns, above, rows: 0, last_row: 0, usual_cells, notes }.summed_up()
    }

    fn summed_up(mut self) -> Result<Self, TableError> {
        let (mut columns, mut first) = (self.columns.clone(), None);
        let (mut rows, mut last_row, mut shortest, mut stray_quote) = (0, 0, usize::MAX, None);
        self.each_row(|row| {
            (rows, last_row, shortest) = (rows + 1, row.number, shortest.min(row.written));
            stray_quote = stray_quote.or(self.holds_other_rows(row).then_some(row.number));
            if rows == 1 && !row.cells.iter().any(Cell::is_number) {
                first = Some(row.clone());
            } else {
                add_row(&mut columns, row);
            }
        })?;
        if let Some(number) = stray_quote {
            return Err(TableError::File(format!(
                "row {number}: a quote (\") takes in the rows below it; close it or remove it"
            )));
        }
        (self.columns, self.rows, self.last_row) = (columns, rows, last_row);
        self.usual_cells = self.usual_cells.max(shortest);
        match first {
            Some(row) if self.holds_units(&row) => {
                self.notes.push(format!("Row {} holds units, and was left out.", row.number));
                (self.above, self.rows) = (self.above + 1, rows - 1);
            }
            Some(row) => add_row(&mut self.columns, &row),
            None => {}
        }
        Ok(self)
    }

    /// Whether a row with no number has short words over numbers, and next to nothing elsewhere.
    /// With words over two columns of numbers it is no experiment, whatever else it has.
    fn holds_units(&self, row: &Row) -> bool {
        let over_numbers = |column: usize| self.columns.get(column).is_some_and(Column::is_numeric);
        let units = row.filled().filter(|(column, _)| over_numbers(*column)).count();
        let could_be = |(column, cell): (usize, &Cell)| match cell {
            Cell::Text(text) if over_numbers(column) => text.len() <= LONGEST_UNIT,
            Cell::Text(text) => {
                units > 1 || text.starts_with(['(', '[']) || !text.contains(char::is_alphanumeric)
            }
            _ => false,
        };
        row.filled().all(could_be) && units > 0
    }

    /// A quote that is never closed, or a ditto mark, makes one cell of all the rows that follow.
    fn holds_other_rows(&self, row: &Row) -> bool {
        let Some(delimiter) = self.source.delimiter().map(char::from) else { return false };
        let is_a_row =
            |line: &str| line.matches(delimiter).count() + 1 >= self.columns.len().max(2);
        row.cells.iter().any(|cell| cell.text().lines().skip(1).any(is_a_row))
    }

    /// Visits each row of the body.
    pub fn each_row(&self, mut visit: impl FnMut(&Row)) -> Result<(), TableError> {
        let mut position = 0..;
        self.source.each_row(|row| {
            if position.next() >= Some(self.above) {
                visit(&row);
            }
            ControlFlow::Continue(())
        })
    }

    /// The name of each column; empty where it has none.
    pub fn header(&self) -> Vec<&str> {
        self.columns.iter().map(|column| column.name.as_str()).collect()
    }

    /// Whether semicolons part the cells, as where the comma is the decimal mark.
    pub(super) fn has_semicolons(&self) -> bool {
        self.source.delimiter() == Some(b';')
    }

    /// Whether a comma inside a cell may have shifted a row's cells to the right. Only a file of
    /// commas has that danger, and elsewhere a cell beyond the header is a note.
    pub(super) fn may_be_shifted(&self, row: &Row) -> bool {
        let is_long = row.cells.len() > self.columns.len() || row.written > self.usual_cells;
        if !is_long || self.source.delimiter() != Some(b',') {
            return false;
        }
        let is_digits = |cell: &Cell| {
            let text = cell.text();
            !text.is_empty() && text.trim_start_matches('-').bytes().all(|b| b.is_ascii_digit())
        };
        let beyond = row.cells.get(self.columns.len()..).unwrap_or_default();
        let has_points = self.columns.iter().any(|column| column.has_points);
        // With decimal points about, a comma in a number stands before three digits.
        let is_split = |pair: &[Cell]| {
            let after = pair[1].text();
            let digits = after.bytes().take_while(u8::is_ascii_digit).count();
            is_digits(&pair[0]) && if has_points { digits == 3 } else { digits > 0 }
        };
        beyond.iter().any(Cell::is_number) || row.cells.windows(2).any(is_split)
    }

    /// The one column called `name`, if there is any. A unit beside the name is passed over.
    pub(super) fn find(&self, name: &str) -> Result<Option<usize>, TableError> {
        for is_match in [is_called, is_called_but_for_unit] {
            let mut found =
                (0..self.columns.len()).filter(|at| is_match(&self.columns[*at].name, name));
            match (found.next(), found.next()) {
                (Some(_), Some(_)) => {
                    return Err(TableError::File(format!(
                        "two columns are called `{name}`; rename one"
                    )));
                }
                (Some(column), None) => return Ok(Some(column)),
                _ => {}
            }
        }
        Ok(None)
    }

    /// The same, for a column that must be there.
    pub(super) fn column(&self, name: &str) -> Result<usize, TableError> {
        self.find(name)?.ok_or_else(|| {
            let guess: String =
                nearest_header(name, &self.header()).escape_debug().take(80).collect();
            TableError::File(format!(
                "no column is called `{name}`; the nearest is `{guess}`. Add or rename one"
            ))
        })
    }
}

fn add_row(columns: &mut [Column], row: &Row) {
    for (column, cell) in columns.iter_mut().zip(&row.cells).filter(|(_, cell)| !cell.is_blank()) {
        column.add(cell);
    }
}
