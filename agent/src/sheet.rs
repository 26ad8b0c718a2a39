//! The points in hand as a sheet to fill in: ids, settings, and an empty column for each outcome.

use cokg_common::table::{Decimal, id_column};
use cokg_common::text::spreadsheet_safe;
use rust_xlsxwriter::{Format, Workbook, XlsxError};

use crate::{AgentError, Site, Task};

/// Wide enough for a result, in characters.
const RESULT_WIDTH: f64 = 14.0;

/// The file format of a sheet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SheetFormat {
    /// A workbook, which reads the same in every locale.
    Xlsx,
    /// With a decimal comma, semicolons part the cells.
    Csv(Decimal),
}

enum Entry {
    Text(String),
    Number(f64),
}

impl Site {
    /// A file that lists `tasks`.
    pub fn sheet(&self, tasks: &[Task], format: SheetFormat) -> Result<Vec<u8>, AgentError> {
        let (space, outcomes) = (&self.brief()?.space, self.brief()?.outcome_names());
        let names = space.parameters().iter().map(|parameter| parameter.name().to_owned());
        let header = [id_column(space, &outcomes)].into_iter().chain(names);
        let header = header.chain(outcomes.iter().map(|name| name.to_string()));
        let mut rows: Vec<Vec<Entry>> = vec![header.map(Entry::Text).collect()];
        for task in tasks {
            let mut row = vec![Entry::Text(self.id_text(task.id))];
            for (parameter, value) in space.settings(&task.point) {
                let number = value.and_then(|value| parameter.json(value).as_f64());
                let text =
                    || Entry::Text(value.map(|value| parameter.text(value)).unwrap_or_default());
                row.push(number.map_or_else(text, Entry::Number));
            }
            row.extend(outcomes.iter().map(|_| Entry::Text(String::new())));
            rows.push(row);
        }
        match format {
            SheetFormat::Csv(decimal) => Ok(csv(&rows, decimal)),
            SheetFormat::Xlsx => workbook(&rows, outcomes.len()).map_err(|error| {
                AgentError::Usage(format!(
                    "a workbook cannot hold these points ({error}); use .csv"
                ))
            }),
        }
    }
}

fn csv(rows: &[Vec<Entry>], decimal: Decimal) -> Vec<u8> {
    let (mark, delimiter) = if decimal == Decimal::Comma { (",", b';') } else { (".", b',') };
    let mut table = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
    let text = |entry: &Entry| match entry {
        Entry::Text(text) => spreadsheet_safe(text).into_owned(),
        Entry::Number(number) => cokg_common::text::exact(*number).replace('.', mark),
    };
    for row in rows {
        table.write_record(row.iter().map(text)).expect("rows of one length go into memory");
    }
    let bytes = table.into_inner().unwrap_or_default();
    // Excel needs the mark to read UTF-8, and other programs trip over it.
    if bytes.is_ascii() { bytes } else { ["\u{feff}".as_bytes(), &bytes].concat() }
}

fn workbook(rows: &[Vec<Entry>], outcomes: usize) -> Result<Vec<u8>, XlsxError> {
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet().set_name("points")?;
    sheet.set_row_format(0, &Format::new().set_bold())?.set_freeze_panes(1, 1)?;
    for (row, entries) in (0..).zip(rows) {
        for (column, entry) in (0..).zip(entries) {
            match entry {
                Entry::Text(text) => sheet.write_string(row, column, text)?,
                Entry::Number(number) => sheet.write_number(row, column, *number)?,
            };
        }
    }
    sheet.autofit();
    for (column, heading) in rows[0].iter().enumerate().rev().take(outcomes) {
        let length = if let Entry::Text(name) = heading { name.chars().count() } else { 0 };
        sheet.set_column_width(column as u16, RESULT_WIDTH.max(length as f64))?;
    }
    workbook.save_to_buffer()
}
