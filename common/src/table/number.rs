//! Numbers with a decimal point or a decimal comma, and never a guess between the two.

use super::column::Column;
use super::{Cell, Options, Sheet};
use crate::study::Named;

/// Longer text is no number, however many zeros it spells out.
const LONGEST_NUMBER: usize = 400;

/// The mark between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

impl Named for Decimal {
    const NAMES: &'static [(&'static str, Self)] =
        &[("point", Self::Point), ("comma", Self::Comma)];
}

impl Decimal {
    /// The finite number that `text` spells with this mark, if it spells one.
    fn read(self, text: &str) -> Option<f64> {
        let (mark, other) = if self == Self::Point { ('.', ',') } else { (',', '.') };
        let text = text.strip_suffix('%').map_or(text, str::trim_end).replace('\u{2212}', "-");
        let text = text.strip_prefix('\'').unwrap_or(&text);
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (whole, rest) =
            unsigned.split_at(unsigned.find([mark, 'e', 'E']).unwrap_or(unsigned.len()));
        let groups: Vec<&str> =
            whole.split([other, ' ', '\u{a0}', '\u{202f}', '\'', '’']).collect();
        let in_threes = (1..=3).contains(&groups[0].len())
            && !groups[0].starts_with('0')
            && groups[1..].iter().all(|group| group.len() == 3)
            && !rest.contains(['e', 'E']);
        let digits = groups.concat();
        if rest.contains(other)
            || (groups.len() > 1 && !in_threes)
            || !digits.bytes().all(|byte| byte.is_ascii_digit())
        {
            return None;
        }
        let sign = &text[..text.len() - unsigned.len()];
        let plain = format!("{sign}{digits}{}", rest.replace(mark, "."));
        plain.parse().ok().filter(|number: &f64| number.is_finite())
    }
}

impl Cell {
    /// The number that it holds if the decimal mark is a point, and if it is a comma. 41.5% is 41.5.
    pub(super) fn readings(&self) -> [Option<f64>; 2] {
        match self {
            Self::Number(number) | Self::Percent(number) if number.is_finite() => {
                [Some(*number); 2]
            }
            Self::Text(text) if text.len() <= LONGEST_NUMBER => {
                [Decimal::Point, Decimal::Comma].map(|mark| mark.read(text))
            }
            _ => [None; 2],
        }
    }
}

/// Reads the numbers of one table, using its clear cells to settle the others.
pub struct Numbers {
    declared: Option<Decimal>,
    /// The mark to assume in a cell such as `1,234`, and in one such as `1.234`.
    with_comma: Option<Decimal>,
    with_point: Option<Decimal>,
    remedy: &'static str,
}

impl Numbers {
    /// For single values that a person typed.
    pub fn typed() -> Self {
        let remedy = "write it with a decimal point and no thousands separator";
        Self { declared: None, with_comma: None, with_point: Some(Decimal::Point), remedy }
    }

    /// For the given columns of a table.
    pub(super) fn of(sheet: &Sheet, columns: &[usize], options: &Options) -> Self {
        let any = |has: fn(&Column) -> bool| columns.iter().any(|at| has(&sheet.columns[*at]));
        let (points, commas) = (any(|column| column.has_points), any(|column| column.has_commas));
        let grouped = any(|column| column.is_grouped);
        // A mark counts as a thousands separator only where some cell proves that they are used.
        let (point, comma) = (Some(Decimal::Point), Some(Decimal::Comma));
        let (with_comma, with_point) = match (points, commas) {
            (true, false) => (point.filter(|_| grouped), point),
            (false, true) => (comma, comma.filter(|_| grouped)),
            (false, false) => (None, point.filter(|_| !sheet.has_semicolons())),
            (true, true) => (None, None),
        };
        Self { declared: options.decimal, with_comma, with_point, remedy: options.decimal_remedy }
    }

    /// The number in a cell, or why there is none.
    pub fn read(&self, cell: &Cell) -> Result<f64, String> {
        let text = match cell {
            Cell::Number(number) | Cell::Percent(number) if number.is_finite() => {
                return Ok(*number);
            }
            Cell::Blank => return Err("the cell is blank".into()),
            Cell::Date => {
                return Err(
                    "the cell holds a date; format it as a number, and type it again".into()
                );
            }
            Cell::Uncalculated => {
                let remedy = "open the file in a spreadsheet program, and save it again";
                return Err(format!("the formula has no saved value; {remedy}"));
            }
            _ => cell.text(),
        };
        let refusal = || format!("{} is not a number", super::quoted(&text));
        if let Some(declared) = self.declared {
            let with_mark = || format!("{} with a decimal {}", refusal(), declared.name());
            return declared.read(&text).ok_or_else(with_mark);
        }
        match cell.readings() {
            [Some(first), Some(second)] if first != second => {
                let assumed = if text.contains(',') { self.with_comma } else { self.with_point };
                let doubt = || format!("`{text}` could be {first} or {second}; {}", self.remedy);
                assumed.and_then(|mark| mark.read(&text)).ok_or_else(doubt)
            }
            [first, second] => first.or(second).ok_or_else(refusal),
        }
    }
}
