//! From bytes to a header and rows of cells, whatever saved them.

use std::io::Cursor;

use calamine::{DataRef, Reader, Xlsx};

use super::{MAX_ROWS, Numbers, TableError};
use crate::text::{decode, fold, nearest};

const MAX_COLUMNS: usize = 1000;
const MAX_CELLS: usize = 20_000_000;
/// How far down the header is looked for.
const TITLE_ROWS: usize = 50;

/// One cell.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    /// Text, trimmed; empty for a blank.
    Text(String),
    /// A number from a workbook, where no separator can be mistaken.
    Number(f64),
}

impl Cell {
    /// What it shows.
    pub fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Number(number) => number.to_string(),
        }
    }

    /// Whether it is empty.
    pub fn is_blank(&self) -> bool {
        matches!(self, Self::Text(text) if text.is_empty())
    }
}

/// One row that is not blank.
#[derive(Clone, Debug)]
pub struct Row {
    /// Its number in the file, from 1.
    pub number: u64,
    cells: Vec<Cell>,
}

impl Row {
    /// The cell in a column; blank past the row's end.
    pub fn cell(&self, column: usize) -> &Cell {
        static BLANK: Cell = Cell::Text(String::new());
        self.cells.get(column).unwrap_or(&BLANK)
    }

    /// The number of columns up to its last cell that is not blank.
    fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_blank()).map_or(0, |last| last + 1)
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_blank()).count()
    }
}

/// A table with its header found.
#[derive(Debug)]
pub struct Sheet {
    /// The name of each column; empty where it has none.
    pub header: Vec<String>,
    /// The rows below the header.
    pub rows: Vec<Row>,
    /// Whether semicolons part the cells, as where the comma is the decimal mark.
    pub(super) semicolons: bool,
    /// How many cells a row may have, blank ones included.
    most_cells: usize,
}

/// Whether a header cell names `name`. The apostrophe is what `export` puts before a formula.
pub(super) fn names(cell: &str, name: &str) -> bool {
    fold(cell) == fold(name) || cell.strip_prefix('\'').is_some_and(|rest| fold(rest) == fold(name))
}

impl Sheet {
    /// Finds the table whose header has the `wanted` names, or the widest if none are given.
    pub fn read(bytes: &[u8], wanted: &[&str], sheet: Option<&str>) -> Result<Self, TableError> {
        if bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            return Err(TableError::file("an .xls or locked workbook; save it as .xlsx or CSV"));
        }
        let is_workbook = bytes.starts_with(b"PK\x03\x04");
        let readings = if is_workbook { workbook(bytes, sheet)? } else { delimited(bytes)? };
        let mut found: Vec<_> = readings
            .into_iter()
            .filter_map(|(label, rows)| Some((header_row(&rows, wanted)?, label, rows)))
            .collect();
        found.sort_by_key(|((score, _), ..)| std::cmp::Reverse(*score));
        if let [first, second, ..] = &found[..]
            && is_workbook
            && !wanted.is_empty()
            && second.0.0 == wanted.len()
        {
            let both = format!("sheets `{}` and `{}` both fit", first.1, second.1);
            return Err(TableError::File(format!("{both}; choose one with --sheet")));
        }
        let empty = || TableError::file("the table is empty; it needs a header and rows");
        let ((_, position), label, mut rows) = found.into_iter().next().ok_or_else(empty)?;
        let body = rows.split_off(position + 1);
        let head = &rows[position];
        let header = (0..head.width()).map(|column| head.cell(column).text()).collect();
        let mut most_cells = usize::MAX;
        if !is_workbook {
            refuse_stray_quote(&body, &label, head.width())?;
        }
        if !is_workbook && label == "," {
            // An unquoted decimal comma shifts a row, even when what falls off its end is blank.
            let shortest = body.iter().map(|row| row.cells.len()).min().unwrap_or(0);
            most_cells = head.cells.len().max(shortest);
        }
        Ok(Self { header, rows: body, semicolons: !is_workbook && label == ";", most_cells })
    }

    pub(super) fn overflows(&self, row: &Row) -> bool {
        row.width() > self.header.len() || row.cells.len() > self.most_cells
    }

    /// The one column called `name`.
    pub fn column(&self, name: &str) -> Result<usize, TableError> {
        let mut found = (0..self.header.len()).filter(|column| names(&self.header[*column], name));
        match (found.next(), found.next()) {
            (Some(column), None) => Ok(column),
            (Some(_), Some(_)) => {
                Err(TableError::File(format!("two columns are called `{name}`; rename one")))
            }
            _ => {
                let header: Vec<&str> = self.header.iter().map(String::as_str).collect();
                let guess: String = nearest(name, &header).escape_debug().take(80).collect();
                Err(TableError::File(format!(
                    "no column is called `{name}`; the nearest is `{guess}`. Add or rename one"
                )))
            }
        }
    }
}

/// A quote that is never closed, or a ditto mark, makes one cell of all the rows that follow.
fn refuse_stray_quote(rows: &[Row], delimiter: &str, columns: usize) -> Result<(), TableError> {
    let is_a_row = |line: &str| line.matches(delimiter).count() + 1 >= columns.max(2);
    let holds_rows =
        |cell: &Cell| matches!(cell, Cell::Text(text) if text.lines().skip(1).any(is_a_row));
    match rows.iter().find(|row| row.cells.iter().any(holds_rows)) {
        Some(Row { number, .. }) => Err(TableError::File(format!(
            "row {number}: a quote (\") takes in the rows below it; close it or remove it"
        ))),
        None => Ok(()),
    }
}

/// How well the best header row fits, and its position.
fn header_row(rows: &[Row], wanted: &[&str]) -> Option<(usize, usize)> {
    let score = |position: usize| {
        let row = &rows[position];
        if wanted.is_empty() {
            let words =
                row.cells.iter().filter(|cell| !cell.is_blank() && !Numbers::could_be(cell));
            return words.count().min(
                rows[position + 1..].iter().take(TITLE_ROWS).map(Row::filled).max().unwrap_or(0),
            );
        }
        wanted.iter().filter(|name| row.cells.iter().any(|cell| names(&cell.text(), name))).count()
    };
    let scored = (0..rows.len().min(TITLE_ROWS)).map(|position| (score(position), position));
    scored.max_by_key(|(score, position)| (*score, std::cmp::Reverse(*position)))
}

fn too_large() -> TableError {
    TableError::File(format!(
        "the table has over {MAX_ROWS} rows, {MAX_COLUMNS} columns or {MAX_CELLS} cells; trim it"
    ))
}

fn trimmed(text: &str) -> Cell {
    Cell::Text(text.trim_matches(|c: char| c.is_whitespace() || c == '\u{200b}').into())
}

/// The text split by each delimiter that it might use.
fn delimited(bytes: &[u8]) -> Result<Vec<(String, Vec<Row>)>, TableError> {
    let text = decode(bytes);
    if text.contains('\0') {
        return Err(TableError::file("this is not text; save it as CSV, TSV or .xlsx"));
    }
    let mut readings = Vec::new();
    // A tie goes to the earlier one: commas also stand inside the numbers of the other kinds.
    for delimiter in ['\t', ';', '|', ','] {
        if delimiter != ',' && !text.lines().take(TITLE_ROWS).any(|line| line.contains(delimiter)) {
            continue;
        }
        let mut builder = csv::ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(delimiter as u8);
        let mut rows = Vec::new();
        for record in builder.from_reader(text.as_bytes()).into_records() {
            let record = record.map_err(|error| TableError::File(error.to_string()))?;
            if record.len() > MAX_COLUMNS || rows.len() > MAX_ROWS {
                return Err(too_large());
            }
            // A record's position is that of the blank lines before it.
            let number = record.position().map_or(0, |at| {
                let blank =
                    text.as_bytes()[at.byte() as usize..].iter().take_while(|b| **b == b'\n');
                at.line() + blank.count() as u64
            });
            let row = Row { number, cells: record.iter().map(trimmed).collect() };
            rows.extend((row.width() > 0).then_some(row));
        }
        readings.push((delimiter.to_string(), rows));
    }
    Ok(readings)
}

/// Each sheet of an .xlsx file, read cell by cell so that a stray far cell costs nothing.
fn workbook(bytes: &[u8], only: Option<&str>) -> Result<Vec<(String, Vec<Row>)>, TableError> {
    let damaged =
        |error| TableError::File(format!("cannot read it as .xlsx ({error}); save it as CSV"));
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut labels = book.sheet_names();
    if let Some(only) = only {
        let missing = format!("no sheet is called `{only}`; there are: {}", labels.join(", "));
        labels.retain(|label| fold(label) == fold(only));
        if labels.is_empty() {
            return Err(TableError::File(missing));
        }
    }
    let (mut sheets, mut cells) = (Vec::new(), 0);
    for label in labels {
        let mut reader = match book.worksheet_cells_reader(&label) {
            Err(calamine::XlsxError::NotAWorksheet(_)) => continue,
            other => other.map_err(damaged)?,
        };
        let mut rows: Vec<Row> = Vec::new();
        while let Some(found) = reader.next_cell().map_err(damaged)? {
            let cell = match found.get_value() {
                DataRef::Float(number) => Cell::Number(*number),
                DataRef::Int(number) => Cell::Number(*number as f64),
                DataRef::DateTime(_) => trimmed("(a date)"),
                other => trimmed(&calamine::Data::from(other.clone()).to_string()),
            };
            let (row, column) = found.get_position();
            let (number, column) = (u64::from(row) + 1, column as usize);
            if cell.is_blank() {
                continue;
            } else if column >= MAX_COLUMNS || rows.len() > MAX_ROWS || cells > MAX_CELLS {
                return Err(too_large());
            }
            let mut row =
                rows.pop_if(|row| row.number == number).unwrap_or(Row { number, cells: vec![] });
            cells += (column + 1).saturating_sub(row.cells.len());
            row.cells.resize(row.cells.len().max(column + 1), trimmed(""));
            row.cells[column] = cell;
            rows.push(row);
        }
        sheets.push((label, rows));
    }
    Ok(sheets)
}
