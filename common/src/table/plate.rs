//! A sheet of points that was handed out, as it comes back filled in.

use super::layout::{Layout, listed};
use super::names::is_called;
use super::{Cell, Numbers, Options, Row, Rows, Sheet, TableError};
use crate::space::{Parameter, Point, Space};
use crate::text::fold;

/// A spreadsheet saves as CSV the digits that it shows, which can be as few as six.
const SHOWN_PRECISION: f64 = 1e-5;

/// How the evaluation of a row's point ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    /// With this result.
    Value(f64),
    /// It was tried, and gave no result.
    Failed,
    /// It was given up, for no fault of the point.
    Dropped,
}

/// One row that is filled in. It holds a result, so it has no `Debug`.
pub struct PlateRow {
    /// Its number in the file.
    pub number: u64,
    /// Its point's id; `None` in a row that was added.
    pub id: Option<u32>,
    /// The settings that were used.
    pub point: Point,
    /// What came of them.
    pub ending: Ending,
}

/// The name of the column of ids, which gives way to a parameter's.
pub fn id_column(space: &Space) -> String {
    let mut name = String::from("id");
    while space.parameters().iter().any(|parameter| is_called(parameter.name(), &name)) {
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

struct Plate<'a> {
    layout: Layout<'a>,
    ids: Option<usize>,
    result: usize,
    numbers: Numbers,
}

impl Plate<'_> {
    fn ending(&self, row: &Row) -> Result<Ending, String> {
        let cell = row.cell(self.result);
        match fold(&cell.text()).as_str() {
            "failed" | "fail" => Ok(Ending::Failed),
            "dropped" | "drop" => Ok(Ending::Dropped),
            _ => self.layout.result(row, self.result, &self.numbers).map(Ending::Value).map_err(
                |why| match cell.is_number() || !matches!(cell, Cell::Text(_)) {
                    true => why,
                    false => {
                        format!("{why}; write `failed` or `dropped`, or leave it blank for now")
                    }
                },
            ),
        }
    }

    /// The settings of a row whose point was handed out as `asked`.
    fn corrected(&self, row: &Row, mut asked: Point) -> Result<Point, String> {
        for (axis, parameter) in self.layout.space.parameters().iter().enumerate() {
            if let Some(column) = self.layout.columns[axis]
                && !is_unchanged(parameter, row.cell(column), asked[axis])
            {
                asked[axis] = self.layout.setting(row, axis, column, &self.numbers)?;
            }
        }
        Ok(asked)
    }
}

/// The rows that are filled in. `look_up` gives the number and the point that an id stands for, or
/// why it stands for none.
pub fn plate(
    bytes: &[u8],
    space: &Space,
    options: &Options,
    look_up: impl Fn(&str) -> Result<(u32, Point), String>,
) -> Result<Rows<PlateRow>, TableError> {
    let id_name = id_column(space);
    let names: Vec<&str> =
        space.parameters().iter().map(Parameter::name).chain([&id_name[..]]).collect();
    let sheet = Sheet::read(bytes, &names, options.sheet.as_deref())?;
    let ids = sheet.find(&id_name)?;
    let layout =
        Layout::new(sheet, space, |parameter| ids.is_some() || parameter.previously().is_some())?;
    let result = layout.result_column(options)?;
    let others = layout.spare_columns(options)?;
    if layout.sheet.columns[result].filled == 0 && others.iter().any(|other| *other != result) {
        return Err(layout.sheet.unclear_result(&others));
    }
    let plate = Plate { numbers: layout.numbers(Some(result), options), layout, ids, result };

    let mut asides = Vec::new();
    let mut rows = plate.layout.rows(&plate.numbers, |row| {
        let id = plate.ids.filter(|column| !row.cell(*column).is_blank());
        if row.cell(result).is_blank() {
            return Ok(None);
        } else if id.is_none() && plate.layout.is_aside(row, result) {
            asides.push(row.number);
            return Ok(None);
        }
        let (id, point) = match id {
            Some(column) => {
                let found = look_up(&row.cell(column).text());
                let (id, asked) = found.map_err(|why| plate.layout.fault(row, column, &why))?;
                (Some(id), plate.corrected(row, asked)?)
            }
            None => (None, plate.layout.point(row, &plate.numbers)?),
        };
        Ok(Some(PlateRow { number: row.number, id, point, ending: plate.ending(row)? }))
    })?;
    if !asides.is_empty() {
        rows.notes.push(format!("{}: no experiment, so left out.", listed(&asides)));
    }
    let missing =
        space.parameters().iter().zip(&plate.layout.columns).filter(|(_, at)| at.is_none());
    rows.notes.extend(missing.map(|(parameter, _)| {
        format!("No column gives `{}`, so it is as it was handed out.", parameter.name())
    }));
    rows.notes.extend(plate.layout.percent_notes(result));
    let points = rows.good.iter().map(|row| (row.number, &row.point));
    rows.notes.extend(plate.layout.overshoot_notes(points));
    Ok(rows)
}
