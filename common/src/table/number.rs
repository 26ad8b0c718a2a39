//! Numbers with a decimal point or a decimal comma, and never a guess between the two.

use super::Options;
use super::sheet::{Cell, Sheet};
use crate::study::Named;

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
        let text = text.replace('\u{2212}', "-");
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
    pub fn of(sheet: &Sheet, columns: &[usize], options: &Options) -> Self {
        let (mut points, mut commas, mut grouped) = (false, false, false);
        for cell in sheet.rows.iter().flat_map(|row| columns.iter().map(|column| row.cell(*column)))
        {
            let Cell::Text(text) = cell else { continue };
            match (Decimal::Point.read(text), Decimal::Comma.read(text)) {
                (Some(_), None) => (points, grouped) = (true, grouped || text.contains(',')),
                (None, Some(_)) => (commas, grouped) = (true, grouped || text.contains('.')),
                _ => {}
            }
        }
        // A mark counts as a thousands separator only where some cell proves that they are used.
        let (point, comma) = (Some(Decimal::Point), Some(Decimal::Comma));
        let (with_comma, with_point) = match (points, commas) {
            (true, false) => (point.filter(|_| grouped), point),
            (false, true) => (comma, comma.filter(|_| grouped)),
            (false, false) => (None, point.filter(|_| !sheet.semicolons)),
            (true, true) => (None, None),
        };
        Self { declared: options.decimal, with_comma, with_point, remedy: options.decimal_remedy }
    }

    /// Whether a cell is a number with either decimal mark.
    pub fn could_be(cell: &Cell) -> bool {
        [Decimal::Point, Decimal::Comma].iter().any(|mark| mark.read(&cell.text()).is_some())
    }

    /// The number in a cell, or why there is none.
    pub fn read(&self, cell: &Cell) -> Result<f64, String> {
        let text = match cell {
            Cell::Number(number) if number.is_finite() => return Ok(*number),
            _ if cell.is_blank() => return Err("the cell is blank".into()),
            _ => cell.text(),
        };
        let refusal = || format!("{} is not a number", super::quoted(&text));
        if let Some(declared) = self.declared {
            let with_mark = || format!("{} with a decimal {}", refusal(), declared.name());
            return declared.read(&text).ok_or_else(with_mark);
        }
        match (Decimal::Point.read(&text), Decimal::Comma.read(&text)) {
            (Some(first), Some(second)) if first != second => {
                let assumed = if text.contains(',') { self.with_comma } else { self.with_point };
                let doubt = || format!("`{text}` could be {first} or {second}; {}", self.remedy);
                assumed.and_then(|mark| mark.read(&text)).ok_or_else(doubt)
            }
            (first, second) => first.or(second).ok_or_else(refusal),
        }
    }
}
