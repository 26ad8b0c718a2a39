//! The rows of a file, one at a time, so that memory does not follow its size.

use std::collections::HashMap;
use std::io::Cursor;
use std::ops::ControlFlow;
use std::rc::Rc;

use calamine::{DataRef, Reader, Style, Xlsx, XlsxError};

use super::{Cell, MAX_ROWS, Row, TableError};
use crate::text::{decode, fold, round_to};

const MAX_COLUMNS: usize = 1000;
const MAX_CELLS: usize = 20_000_000;
/// How many lines are searched for a delimiter.
const FIRST_LINES: usize = 50;

/// One way to read a file as rows.
#[derive(Debug)]
pub(super) enum Source<'a> {
    Delimited { text: Rc<String>, delimiter: u8 },
    Worksheet { bytes: &'a [u8], name: String },
}

fn too_large() -> TableError {
    TableError::File(format!(
        "the table has over {MAX_ROWS} rows, {MAX_COLUMNS} columns or {MAX_CELLS} cells; trim it"
    ))
}

fn damaged(error: XlsxError) -> TableError {
    TableError::File(format!(
        "cannot read it as .xlsx ({error}); save it as .xlsx again, or as CSV"
    ))
}

impl<'a> Source<'a> {
    /// Each sheet of a workbook, or the one called `only`; or a text under each delimiter it has.
    pub fn all(bytes: &'a [u8], only: Option<&str>) -> Result<Vec<Self>, TableError> {
        if bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            return Err(TableError::file("an .xls or locked workbook; save it as .xlsx or CSV"));
        }
        if bytes.starts_with(b"PK\x03\x04") {
            let mut names = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?.sheet_names();
            if let Some(only) = only {
                let missing =
                    format!("no sheet is called `{only}`; there are: {}", names.join(", "));
                names.retain(|name| fold(name) == fold(only));
                names.first().ok_or(TableError::File(missing))?;
            }
            return Ok(names.into_iter().map(|name| Self::Worksheet { bytes, name }).collect());
        }
        let text = Rc::new(decode(bytes));
        if text.contains('\0') {
            return Err(TableError::file("this is not text; save it as CSV, TSV or .xlsx"));
        }
        let occurs = |delimiter: &u8| {
            let mut lines = text.lines().take(FIRST_LINES);
            *delimiter == b',' || lines.any(|line| line.as_bytes().contains(delimiter))
        };
        // A tie goes to the earlier one: commas also stand inside the numbers of the other kinds.
        let delimiters = b"\t;|,".iter().copied().filter(occurs);
        Ok(delimiters.map(|delimiter| Self::Delimited { text: text.clone(), delimiter }).collect())
    }

    pub fn delimiter(&self) -> Option<u8> {
        match self {
            Self::Delimited { delimiter, .. } => Some(*delimiter),
            Self::Worksheet { .. } => None,
        }
    }

    /// Visits each row that is not blank, until `visit` breaks off.
    pub fn each_row(
        &self,
        mut visit: impl FnMut(Row) -> ControlFlow<()>,
    ) -> Result<(), TableError> {
        let mut count = 0;
        let mut counted = |row: Row| {
            count += 1;
            if count > MAX_ROWS + 1 { Err(too_large()) } else { Ok(visit(row)) }
        };
        match self {
            Self::Delimited { text, delimiter } => delimited(text, *delimiter, &mut counted),
            Self::Worksheet { bytes, name } => worksheet(bytes, name, &mut counted),
        }
    }
}

type Visit<'a> = &'a mut dyn FnMut(Row) -> Result<ControlFlow<()>, TableError>;

fn delimited(text: &str, delimiter: u8, visit: Visit) -> Result<(), TableError> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter);
    let (mut reader, mut record) = (builder.from_reader(text.as_bytes()), csv::StringRecord::new());
    while reader.read_record(&mut record).map_err(|error| TableError::File(error.to_string()))? {
        // A record's position is that of the blank lines before it.
        let number = record.position().map_or(0, |at| {
            let blank = text.as_bytes()[at.byte() as usize..].iter().take_while(|b| **b == b'\n');
            at.line() + blank.count() as u64
        });
        let mut row = Row { number, cells: Vec::new(), written: record.len() };
        for (column, text) in record.iter().enumerate().filter(|(_, text)| !text.is_empty()) {
            match Cell::of(text) {
                Cell::Blank => {}
                _ if column >= MAX_COLUMNS => return Err(too_large()),
                cell => row.set(column, cell),
            }
        }
        if !row.cells.is_empty() && visit(row)?.is_break() {
            break;
        }
    }
    Ok(())
}

/// Whether a style multiplies by 100. A sign in quotes or after a backslash is only shown.
fn is_percent(style: &Style) -> bool {
    let code = style.number_format.as_ref().map_or("", |format| &format.format_code);
    code.replace("\\%", "").split('"').step_by(2).any(|unquoted| unquoted.contains('%'))
}

fn worksheet(bytes: &[u8], name: &str, visit: Visit) -> Result<(), TableError> {
    // One reader gives a cell's style or its formula, but not both.
    let open = || Xlsx::new(Cursor::new(bytes)).map_err(damaged);
    let (mut book, mut copy) = (open()?, open()?);
    let mut values = match book.worksheet_cells_reader(name) {
        Err(XlsxError::NotAWorksheet(_)) => return Ok(()),
        other => other.map_err(damaged)?,
    };
    let mut formulas = copy.worksheet_cells_reader(name).map_err(damaged)?;
    let mut has_formula = |position: (u32, u32)| {
        while let Some(found) = formulas.next_cell_with_formula_metadata()? {
            if found.pos >= position {
                return Ok(found.pos == position && found.formula.is_some());
            }
        }
        Ok(false)
    };
    let percents: Vec<bool> = values.styles().iter().map(is_percent).collect();
    let (mut row, mut cells, mut shared) = (Row::default(), 0, HashMap::new());
    while let Some((found, style)) = values.next_cell_with_style_id().map_err(damaged)? {
        let number = |number: f64| match percents.get(style) {
            Some(true) => Cell::Percent(round_to(100.0 * number, 15)),
            _ => Cell::Number(number),
        };
        let cell = match found.get_value() {
            DataRef::Float(value) => number(*value),
            DataRef::Int(value) => number(*value as f64),
            DataRef::DateTime(_) | DataRef::DateTimeIso(_) => Cell::Date,
            DataRef::SharedString(text) => {
                shared.entry(text.as_ptr()).or_insert_with(|| Cell::of(text)).clone()
            }
            DataRef::Empty if has_formula(found.get_position()).map_err(damaged)? => {
                Cell::Uncalculated
            }
            other => Cell::of(&calamine::Data::from(other.clone()).to_string()),
        };
        let (number, column) = (u64::from(found.get_position().0) + 1, found.get_position().1);
        cells += 1;
        if cells > MAX_CELLS || column as usize >= MAX_COLUMNS && !cell.is_blank() {
            return Err(too_large());
        } else if cell.is_blank() {
            continue;
        }
        if number != row.number {
            let full = std::mem::replace(&mut row, Row { number, ..Row::default() });
            if !full.cells.is_empty() && visit(full)?.is_break() {
                return Ok(());
            }
        }
        row.set(column as usize, cell);
    }
    if row.cells.is_empty() { Ok(()) } else { visit(row).map(drop) }
}
