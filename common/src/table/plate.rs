//! A sheet of points that was handed out, as it comes back filled in.

use super::layout::{Layout, listed};
use super::names::{is_called, says_failed};
use super::results::{Reading, ResultColumns};
use super::{Cell, Numbers, Options, Row, Rows, Sheet, TableError};
use crate::space::{Parameter, Point, Space};
use crate::text::fold;

/// A spreadsheet saves as CSV the digits that it shows, which can be as few as six.
const SHOWN_PRECISION: f64 = 1e-5;

/// What a row says of one outcome.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    /// Nothing, so any result that it has stands.
    Blank,
    /// It has this result.
    Value(Reading),
    /// It was tried, and gave no result.
    Failed,
    /// It was given up, for no fault of the point.
    Dropped,
}

impl Ending {
    /// The result, if there is one.
    pub fn reading(self) -> Option<Reading> {
        if let Self::Value(reading) = self { Some(reading) } else { None }
    }
}

/// One row that is filled in. It holds a result, so it has no `Debug`.
pub struct PlateRow {
    /// Its number in the file.
    pub number: u64,
    /// Its point's id; `None` in a row that was added.
    pub id: Option<u32>,
    /// The settings that were used.
    pub point: Point,
    /// What came of them, for each outcome.
    pub endings: Vec<Ending>,
}

impl PlateRow {
    /// Whether it gives its point up, and says no more.
    pub fn is_dropped(&self) -> bool {
        self.endings.iter().all(|ending| matches!(ending, Ending::Dropped | Ending::Blank))
    }
}

/// The name of the column of ids, which gives way to a parameter's or an outcome's.
pub fn id_column(space: &Space, outcomes: &[impl AsRef<str>]) -> String {
    let taken =
        || space.parameters().iter().map(Parameter::name).chain(outcomes.iter().map(AsRef::as_ref));
    let mut name = String::from("id");
    while taken().any(|other| is_called(other, &name)) {
        name.insert_str(0, "point_");
    }
    name
}

/// Whether a cell still holds the setting that was handed out, in whatever form a spreadsheet left it.
fn is_unchanged(parameter: &Parameter, cell: &Cell, asked: f64) -> bool {
    let is_asked = |number: f64| {
        let range = parameter.range();
        let is_close =
            (number - asked).abs() <= SHOWN_PRECISION * asked.abs().min(range.high - range.low);
        // Where the point parts thousands, 3.524 comes back as 3524.
        let lost_its_mark = !parameter.tolerates(number) && (number / 1000.0 - asked).abs() < 1e-9;
        is_close || lost_its_mark
    };
    cell.is_blank() || !parameter.is_choice() && cell.readings().into_iter().flatten().any(is_asked)
}

/// What a row says of an outcome.
fn ending(
    layout: &Layout,
    results: &mut ResultColumns,
    row: &Row,
    outcome: usize,
) -> Result<Ending, String> {
    let Some(cell) = results.filled(row, outcome).map(|column| row.cell(column)) else {
        return Ok(Ending::Blank);
    };
    let with_remedy = |why: String| match cell.is_number() || !matches!(cell, Cell::Text(_)) {
        true => why,
        false => format!("{why}; write `failed` or `dropped`, or leave it blank for now"),
    };
    Ok(match fold(&cell.text()).as_str() {
        word if says_failed(word) => Ending::Failed,
        "dropped" | "drop" => Ending::Dropped,
        _ => results
            .read(layout, row, outcome)
            .map_err(with_remedy)?
            .map_or(Ending::Blank, Ending::Value),
    })
}

/// The settings of a row whose point was handed out as `asked`.
fn corrected(
    layout: &Layout,
    numbers: &Numbers,
    row: &Row,
    asked: &[f64],
) -> Result<Point, String> {
    let setting = |(axis, (parameter, asked)): (usize, (&Parameter, Option<f64>))| match (
        layout.columns[axis],
        asked,
    ) {
        (Some(column), Some(asked)) if is_unchanged(parameter, row.cell(column), asked) => {
            Ok(asked)
        }
        (Some(column), _) => layout.setting(row, axis, column, numbers),
        (None, asked) => asked.ok_or_else(|| {
            format!(
                "row {}: it needs a value for `{}`; add that column",
                row.number,
                parameter.name()
            )
        }),
    };
    layout
        .of_the_active(layout.space.settings(asked).into_iter().enumerate().map(setting).collect())
}

/// The rows that are filled in. `look_up` gives the number and the point that an id stands for, or
/// why it stands for none.
pub fn plate(
    bytes: &[u8],
    space: &Space,
    options: &Options,
    look_up: impl Fn(&str) -> Result<(u32, Point), String>,
) -> Result<Rows<PlateRow>, TableError> {
    let id_name = id_column(space, &options.outcomes);
    let names: Vec<&str> =
        space.parameters().iter().map(Parameter::name).chain([&id_name[..]]).collect();
    let sheet = Sheet::read(bytes, &names, options.sheet.as_deref())?;
    let ids = sheet.find(&id_name)?;
    let layout =
        Layout::new(sheet, space, |parameter| ids.is_some() || parameter.previously().is_some())?;
    let mut results = ResultColumns::find(&layout, options)?;
    if let ([result], []) = (&results.columns[..], &options.outcomes[..]) {
        let others = layout.spare_columns(options)?;
        if layout.sheet.columns[*result].filled == 0 && others.iter().any(|other| other != result) {
            return Err(layout.sheet.unclear_result(&others));
        }
    }
    let (numbers, mut asides) = (layout.numbers(&results.columns, options), Vec::new());
    let mut rows = layout.rows(&numbers, |row| {
        let (id, outcomes) =
            (ids.filter(|column| !row.cell(*column).is_blank()), 0..results.count());
        if outcomes.clone().all(|outcome| results.filled(row, outcome).is_none()) {
            return Ok(None);
        } else if id.is_none() && layout.is_aside(row, &results.columns) {
            asides.push(row.number);
            return Ok(None);
        }
        let (id, point) = match id {
            Some(column) => {
                let found = look_up(&row.cell(column).text());
                let (id, asked) = found.map_err(|why| layout.fault(row, column, &why))?;
                (Some(id), corrected(&layout, &numbers, row, &asked)?)
            }
            None => (None, layout.point(row, &numbers)?),
        };
        let endings = outcomes.map(|outcome| ending(&layout, &mut results, row, outcome));
        Ok(Some(PlateRow {
            number: row.number,
            id,
            point,
            endings: endings.collect::<Result<_, _>>()?,
        }))
    })?;
    if !asides.is_empty() {
        rows.notes.push(format!("{}: no experiment, so left out.", listed(&asides)));
    }
    let missing = space.parameters().iter().zip(&layout.columns).filter(|(_, at)| at.is_none());
    rows.notes.extend(missing.map(|(parameter, _)| {
        format!("No column gives `{}`, so it is as it was handed out.", parameter.name())
    }));
    rows.notes.extend(results.notes(&layout, options));
    let points = rows.good.iter().map(|row| (row.number, &row.point));
    rows.notes.extend(layout.overshoot_notes(points));
    Ok(rows)
}
