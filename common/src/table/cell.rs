//! Cells and rows, whatever file they came from.

use std::borrow::Cow;
use std::sync::Arc;

/// One cell.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    /// Nothing, or only spaces.
    Blank,
    /// Text, trimmed. A workbook's rows may all share one.
    Text(Arc<str>),
    /// A number from a workbook, where no separator can be mistaken.
    Number(f64),
    /// Likewise, shown as this many percent.
    Percent(f64),
    /// A workbook's date or time.
    Date,
    /// A formula whose value the workbook does not hold.
    Uncalculated,
}

impl Cell {
    /// The cell that holds this text.
    pub fn of(text: &str) -> Self {
        match text.trim_matches(|c: char| c.is_whitespace() || c == '\u{200b}') {
            "" => Self::Blank,
            text => Self::Text(text.into()),
        }
    }

    /// What it shows.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Blank => "".into(),
            Self::Text(text) => text.as_ref().into(),
            Self::Number(number) => number.to_string().into(),
            Self::Percent(number) => format!("{number}%").into(),
            Self::Date => "(a date)".into(),
            Self::Uncalculated => "(a formula)".into(),
        }
    }

    /// Whether it is empty.
    pub fn is_blank(&self) -> bool {
        *self == Self::Blank
    }

    /// Whether it is a number with a percent sign.
    pub fn is_percent(&self) -> bool {
        match self {
            Self::Text(text) => text.ends_with('%') && self.is_number(),
            other => matches!(other, Self::Percent(_)),
        }
    }

    /// Whether it is a number with either decimal mark.
    pub fn is_number(&self) -> bool {
        self.readings().iter().any(Option::is_some)
    }
}

/// One row that is not blank.
#[derive(Clone, Debug, Default)]
pub struct Row {
    /// Its number in the file, from 1.
    pub number: u64,
    /// Up to the last that is not blank.
    pub(super) cells: Vec<Cell>,
    /// How many cells a text file spells out for it, blank ones included.
    pub(super) written: usize,
}

impl Row {
    /// The cell in a column; blank past the row's end.
    pub fn cell(&self, column: usize) -> &Cell {
        self.cells.get(column).unwrap_or(&Cell::Blank)
    }

    /// Each cell that is not blank, with its column.
    pub(super) fn filled(&self) -> impl Iterator<Item = (usize, &Cell)> {
        self.cells.iter().enumerate().filter(|(_, cell)| !cell.is_blank())
    }

    pub(super) fn set(&mut self, column: usize, cell: Cell) {
        self.cells.resize(self.cells.len().max(column + 1), Cell::Blank);
        self.cells[column] = cell;
    }
}
