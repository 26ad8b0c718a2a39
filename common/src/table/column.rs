//! What one pass over a column shows of it.

use super::{Cell, names};

/// Fewer rows can count up by chance, as the levels of a parameter do.
const ROWS_TO_SHOW_A_COUNTER: usize = 8;

/// A column's name, and a summary of its cells.
#[derive(Clone, Debug, Default)]
pub(super) struct Column {
    /// Empty if it has none.
    pub name: String,
    pub filled: usize,
    pub numbers: usize,
    dates: usize,
    /// The greatest size of a number with a percent sign.
    pub greatest_percent: Option<f64>,
    /// Whether some number can only have a decimal point, and some only a comma.
    pub has_points: bool,
    pub has_commas: bool,
    /// Whether such a number also has the other mark, between its thousands.
    pub is_grouped: bool,
    last_number: Option<f64>,
    /// Whether some number is not a whole one that is one more than the last.
    has_skipped: bool,
    first_text: Option<String>,
    /// Whether its cells are not all the same.
    pub varies: bool,
}

impl Column {
    pub fn named(name: String) -> Self {
        Self { name, ..Self::default() }
    }

    pub fn add(&mut self, cell: &Cell) {
        self.filled += 1;
        if !self.varies {
            self.varies = *self.first_text.get_or_insert_with(|| cell.text().into()) != cell.text();
        }
        let [point, comma] = cell.readings();
        let Some(number) =
            point.into_iter().chain(comma).min_by(|a, b| a.abs().total_cmp(&b.abs()))
        else {
            self.dates += usize::from(*cell == Cell::Date || names::is_a_date(&cell.text()));
            self.numbers += usize::from(*cell == Cell::Uncalculated);
            return;
        };
        self.numbers += 1;
        if point.is_none() || comma.is_none() {
            self.has_points |= point.is_some();
            self.has_commas |= comma.is_some();
            self.is_grouped |= cell.text().contains(if point.is_some() { ',' } else { '.' });
        }
        if cell.is_percent() {
            self.greatest_percent = Some(number.abs().max(self.greatest_percent.unwrap_or(0.0)));
        }
        let last = self.last_number.replace(number);
        self.has_skipped |= number.fract() != 0.0 || last.is_some_and(|last| number != last + 1.0);
    }

    /// Whether most of its cells are numbers.
    pub fn is_numeric(&self) -> bool {
        2 * self.numbers > self.filled
    }

    /// Whether its numbers go up by one from each row to the next.
    pub fn counts_up(&self) -> bool {
        self.is_numeric() && !self.has_skipped && self.numbers > 1
    }

    /// What it holds, if a person would be sure that it is neither a setting nor a result.
    pub fn bookkeeping(&self) -> Option<&'static str> {
        let is_long_count = self.counts_up() && self.numbers >= ROWS_TO_SHOW_A_COUNTER;
        if names::names_a_result(&self.name) {
            None
        } else if self.filled == 0 {
            Some("empty")
        } else if self.name.is_empty() {
            Some("unnamed")
        } else if 2 * self.dates > self.filled || names::names_dates(&self.name) {
            Some("dates")
        } else if names::names_a_counter(&self.name) || is_long_count {
            Some("a counter")
        } else {
            names::names_notes(&self.name).then_some("notes")
        }
    }
}
