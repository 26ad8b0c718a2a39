//! Tables of points as people save them: CSV, TSV and xlsx.

mod number;
mod sheet;

use std::io::Read;
use std::path::Path;

pub use number::{Decimal, Numbers};
pub use sheet::{Cell, Row, Sheet};

use crate::space::{Domain, Parameter, Point, Space};

/// The most rows in a table.
pub const MAX_ROWS: usize = 200_000;
const MAX_BYTES: u64 = 64 << 20;

/// Why a table was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TableError {
    /// Something about the whole file; the message gives the remedy.
    #[error("{0}")]
    File(String),
    /// Mend or remove the rows described.
    #[error("{}", list(.0))]
    Rows(Vec<String>),
}

impl TableError {
    fn file(message: &str) -> Self {
        Self::File(message.into())
    }
}

fn list(faults: &[String]) -> String {
    const SHOWN: usize = 20;
    let mut text = format!("{} row(s) cannot be used:", faults.len());
    faults.iter().take(SHOWN).for_each(|fault| text += &format!("\n  {fault}"));
    if faults.len() > SHOWN {
        text += &format!("\n  and {} more", faults.len() - SHOWN);
    }
    text
}

fn quoted(text: &str) -> String {
    format!("`{}`", text.escape_debug().take(60).collect::<String>())
}

/// What a table cannot say for itself.
#[derive(Clone, Debug)]
pub struct Options {
    /// The decimal mark.
    pub decimal: Option<Decimal>,
    /// How the user can set `decimal`.
    pub decimal_remedy: &'static str,
    /// The sheet of a workbook.
    pub sheet: Option<String>,
    /// The column of results.
    pub result_column: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        let decimal_remedy = "settle it with --decimal comma or --decimal point";
        Self { decimal: None, decimal_remedy, sheet: None, result_column: None }
    }
}

/// The bytes of an input file, unless it is over 64 MiB.
pub fn read_file(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(std::io::Error::other("it is over the limit of 64 MiB; trim or split it"));
    }
    Ok(bytes)
}

/// The value of `parameter` that a cell gives, or why it gives none.
pub fn value_of(parameter: &Parameter, cell: &Cell, numbers: &Numbers) -> Result<f64, String> {
    let text = cell.text();
    let outside = || format!("{} is not {}", quoted(&text), parameter.describe());
    let Domain::Choices(values) = parameter.domain() else {
        let number = numbers.read(cell)?;
        return parameter.admits(number).then(|| parameter.snap(number)).ok_or_else(outside);
    };
    let number = numbers.read(cell).ok();
    let only = |fits: &dyn Fn(usize, &str) -> bool| {
        let mut found = (0..values.len()).filter(|at| fits(*at, &parameter.text(*at as f64)));
        found.next().filter(|_| found.next().is_none())
    };
    let found = only(&|_, value| value == text || crate::text::spreadsheet_safe(value) == text)
        .or_else(|| only(&|_, value| sheet::names(&text, value)))
        .or_else(|| only(&|at, _| number.is_some() && values[at].as_f64() == number));
    found.map(|at| at as f64).ok_or_else(outside)
}

/// The rows of a table, read against a space.
#[derive(Debug)]
pub struct Rows<T> {
    /// The rows that could be read.
    pub good: Vec<T>,
    /// What is wrong with each of the others.
    pub faults: Vec<String>,
}

impl<T> Rows<T> {
    /// The rows, unless any was faulty.
    pub fn all(self) -> Result<Vec<T>, TableError> {
        if self.faults.is_empty() { Ok(self.good) } else { Err(TableError::Rows(self.faults)) }
    }
}

/// A sheet and where each parameter is in it.
struct Layout<'a> {
    sheet: Sheet,
    space: &'a Space,
    columns: Vec<usize>,
}

impl<'a> Layout<'a> {
    fn find(bytes: &[u8], space: &'a Space, options: &Options) -> Result<Self, TableError> {
        let names: Vec<&str> = space.parameters().iter().map(Parameter::name).collect();
        let sheet = Sheet::read(bytes, &names, options.sheet.as_deref())?;
        let columns = names.iter().map(|name| sheet.column(name)).collect::<Result<_, _>>()?;
        Ok(Self { sheet, space, columns })
    }

    fn result_column(&self, options: &Options) -> Result<usize, TableError> {
        let header = &self.sheet.header;
        let spare =
            (0..header.len()).filter(|at| !self.columns.contains(at) && !header[*at].is_empty());
        let spare: Vec<usize> = spare.collect();
        let column = match (&options.result_column, &spare[..]) {
            (Some(name), _) => self.sheet.column(name)?,
            (None, _) if header.iter().any(|name| sheet::names(name, "value")) => {
                self.sheet.column("value")?
            }
            (None, [only]) => *only,
            (None, []) => {
                return Err(TableError::file("no column holds results; add one called `value`"));
            }
            (None, _) => {
                let names: Vec<String> = spare.iter().map(|at| quoted(&header[*at])).collect();
                let doubt = format!("the results could be in any of {}", names.join(", "));
                return Err(TableError::File(format!("{doubt}; name one with --result-column")));
            }
        };
        if self.columns.contains(&column) {
            return Err(TableError::file("the result column is a parameter; name another"));
        }
        Ok(column)
    }

    fn numbers(&self, result: Option<usize>, options: &Options) -> Numbers {
        let columns = self.columns.iter().zip(self.space.parameters());
        let numeric = columns.filter(|(_, parameter)| !parameter.is_choice()).map(|(at, _)| *at);
        Numbers::of(&self.sheet, &numeric.chain(result).collect::<Vec<_>>(), options)
    }

    fn fault(&self, row: &Row, column: usize, reason: &str) -> String {
        format!("row {}, column `{}`: {reason}", row.number, self.sheet.header[column])
    }

    fn point(&self, row: &Row, numbers: &Numbers) -> Result<Point, String> {
        if self.sheet.overflows(row) {
            let remedy = "put quotes round cells with commas, or give the column a name";
            return Err(format!("row {}: it has more cells than the header; {remedy}", row.number));
        }
        let value = |(parameter, column): (&Parameter, &usize)| {
            value_of(parameter, row.cell(*column), numbers)
                .map_err(|why| self.fault(row, *column, &why))
        };
        self.space.parameters().iter().zip(&self.columns).map(value).collect()
    }

    fn rows<T>(&self, read: impl Fn(&Row) -> Result<T, String>) -> Rows<T> {
        let mut rows = Rows { good: Vec::new(), faults: Vec::new() };
        for row in &self.sheet.rows {
            match read(row) {
                Ok(good) => rows.good.push(good),
                Err(fault) => rows.faults.push(fault),
            }
        }
        rows
    }
}

/// The points that a table lists. Other columns are ignored.
pub fn designs(bytes: &[u8], space: &Space, options: &Options) -> Result<Vec<Point>, TableError> {
    let layout = Layout::find(bytes, space, options)?;
    let numbers = layout.numbers(None, options);
    let design = |row: &Row| {
        let point = layout.point(row, &numbers)?;
        space
            .objection_to_design(&point)
            .map_or(Ok(point), |why| Err(format!("row {}: {why}", row.number)))
    };
    layout.rows(design).all()
}

/// Each row's point and the number in its result column, and that column's name.
///
/// Past work need not meet the constraints or be a listed design: it still informs the model.
pub fn results(
    bytes: &[u8],
    space: &Space,
    options: &Options,
) -> Result<(Rows<(Point, f64)>, String), TableError> {
    let layout = Layout::find(bytes, space, options)?;
    let column = layout.result_column(options)?;
    let numbers = layout.numbers(Some(column), options);
    let result = |row: &Row| {
        let point = layout.point(row, &numbers)?;
        let value =
            numbers.read(row.cell(column)).map_err(|why| layout.fault(row, column, &why))?;
        Ok((point, value))
    };
    Ok((layout.rows(result), layout.sheet.header[column].clone()))
}
