//! Working out a study's parameters from a table of past results.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::names::{labels_a_summary, names_a_result, names_errors};
use super::{Cell, Numbers, Options, Row, Sheet, TableError, quoted};
use crate::space::{MAX_PARAMETERS, MIXTURE_SLACK};
use crate::text::fold;
use crate::wording::IGNORE;

/// Text that differs in each of this many rows labels them, and is no choice.
const ROWS_TO_SHOW_LABELS: usize = 8;
/// A range that spans this factor is searched on a log scale.
const LOG_SPAN: f64 = 100.0;
/// What the parts of a mixture add up to.
const TOTALS: [f64; 2] = [1.0, 100.0];

/// What a table's columns were taken for.
#[derive(Debug)]
pub struct Guess {
    /// The `[[parameter]]` and `[[constraint]]` sections of a study file that spans its rows.
    pub sections: String,
    /// The name of each column of results.
    pub results: Vec<String>,
    /// A line for each column, and for each row that was left out.
    pub notes: Vec<String>,
}

/// The values of a column that may be a parameter.
enum Values {
    /// One per row, and NaN for a blank.
    Numbers(Vec<f64>),
    /// Each once, with their folded forms.
    Words(Vec<Arc<str>>, HashSet<String>),
}

impl Values {
    fn add(&mut self, cell: &Cell, numbers: &Numbers) -> Result<(), String> {
        match self {
            Self::Numbers(all) if cell.is_blank() => all.push(f64::NAN),
            Self::Numbers(all) => all.push(numbers.read(cell)?),
            Self::Words(all, seen) => {
                let text =
                    if let Cell::Text(text) = cell { text.clone() } else { cell.text().into() };
                if !cell.is_blank() && all.last() != Some(&text) && seen.insert(fold(&text)) {
                    all.push(text);
                }
            }
        }
        Ok(())
    }
}

/// The column called `value`; else the one whose name says that it is a result, at either end of the
/// numbers; else the last numbers.
fn result_column(sheet: &Sheet, used: &[usize], options: &Options) -> Result<usize, TableError> {
    if let Some(name) = &options.result_column {
        return sheet.column(name);
    }
    if let Some(column) = sheet.find("value")?.filter(|at| used.contains(at)) {
        return Ok(column);
    }
    let numeric: Vec<usize> =
        used.iter().copied().filter(|at| sheet.columns[*at].is_numeric()).collect();
    let (Some(first), Some(last)) = (numeric.first(), numeric.last()) else {
        return Err(TableError::file("no column holds results; they must be numbers"));
    };
    let mut named = numeric.clone();
    named.retain(|at| names_a_result(&sheet.columns[*at].name));
    match named[..] {
        [] => Ok(*last),
        [only] if only == *last || only == used[0] && only == *first => Ok(only),
        _ => Err(sheet.unclear_result(&numeric[numeric.partition_point(|at| *at < named[0])..])),
    }
}

/// The rows at the table's end whose label, such as `Average`, stands in no other row.
fn summary_rows(sheet: &Sheet) -> Result<Vec<(u64, String)>, TableError> {
    let (mut trailing, mut uses) = (Vec::new(), HashMap::<String, usize>::new());
    sheet.each_row(|row| {
        let mut words = row.filled().map(|(_, cell)| cell).take_while(|cell| !cell.is_number());
        match words.find(|cell| labels_a_summary(&cell.text())) {
            Some(label) => {
                *uses.entry(label.text().into()).or_default() += 1;
                trailing.push((row.number, label.text().into()));
            }
            None => trailing.clear(),
        }
    })?;
    trailing.retain(|(_, label): &(u64, String)| uses[label] == 1);
    Ok(trailing)
}

/// The columns that add up to one of `TOTALS` in every row, most exactly, and that total.
fn mixture(columns: &[(usize, &[f64])]) -> Option<(Vec<usize>, f64)> {
    let is_part =
        |values: &[f64]| values.iter().all(|v| *v >= 0.0) && values.iter().any(|v| *v != values[0]);
    let parts: Vec<&(usize, &[f64])> =
        columns.iter().filter(|(_, values)| is_part(values)).collect();
    let rows = parts.first()?.1.len();
    let members = |set: u32| (0..parts.len()).filter(move |part| set >> part & 1 == 1);
    let miss = |set: u32, total: f64| {
        let in_row = |row: usize| {
            let miss = (members(set).map(|part| parts[part].1[row]).sum::<f64>() - total).abs();
            (miss < MIXTURE_SLACK * total).then_some(miss / total)
        };
        (0..rows).map(in_row).sum::<Option<f64>>()
    };
    // With no more rows than parts, some columns add up by chance.
    let sets =
        (1..1u32 << parts.len()).filter(|set| (2..rows).contains(&(set.count_ones() as usize)));
    let found = sets.flat_map(|set| TOTALS.map(|total| Some((miss(set, total)?, set, total))));
    let (_, set, total) = found.flatten().min_by(|a, b| a.0.total_cmp(&b.0))?;
    Some((members(set).map(|part| parts[part].0).collect(), total))
}

/// The keys of a parameter that spans `values`, and its kind in words.
fn range(values: &[f64], is_part: bool) -> (String, String) {
    let low = values.iter().copied().fold(f64::MAX, f64::min);
    let high = values.iter().copied().fold(f64::MIN, f64::max);
    let is_log = low > 0.0 && high >= LOG_SPAN * low && !is_part;
    let is_whole = values.iter().all(|v| v.is_nan() || v.fract() == 0.0 && v.abs() < 1e15);
    let keys = match is_whole && !is_part {
        true => format!("type = \"int\"\nlow = {low}\nhigh = {high}"),
        false => format!("type = \"float\"\nlow = {low:?}\nhigh = {high:?}"),
    };
    let kind = if is_part { "a part of the mixture" } else { "a parameter" };
    (keys + if is_log { "\nlog = true" } else { "" }, format!("{kind}, from {low} to {high}"))
}

/// Reads the columns at `positions`, without the rows numbered in `skipped`.
fn values_of(
    sheet: &Sheet,
    positions: &[usize],
    numbers: &Numbers,
    skipped: &[(u64, String)],
) -> Result<Vec<Values>, TableError> {
    let empty = |at: &usize| match sheet.columns[*at].is_numeric() {
        true => Values::Numbers(Vec::new()),
        false => Values::Words(Vec::new(), HashSet::new()),
    };
    let (mut values, mut faults): (Vec<Values>, _) =
        (positions.iter().map(empty).collect(), Vec::new());
    let is_left_out =
        |row: &Row| row.filled().count() == 1 || skipped.iter().any(|(at, _)| *at == row.number);
    sheet.each_row(|row| {
        for (values, at) in values.iter_mut().zip(positions).filter(|_| !is_left_out(row)) {
            if let Err(why) = values.add(row.cell(*at), numbers) {
                faults.push(format!(
                    "row {}, column `{}`: {why}",
                    row.number, sheet.columns[*at].name
                ));
            }
        }
    })?;
    if faults.is_empty() { Ok(values) } else { Err(TableError::Rows(faults)) }
}

/// Why each column is no parameter, if there is a reason, and the columns of results.
fn roles(
    sheet: &Sheet,
    options: &Options,
) -> Result<(Vec<Option<String>>, Vec<usize>), TableError> {
    let ignored = sheet.ignored(options)?;
    let stated = options.sd_column.as_ref().map(|name| sheet.column(name)).transpose()?;
    let reason = |at: usize| {
        let column = &sheet.columns[at];
        let has_gaps = !column.is_numeric() && 2 * column.filled < sheet.rows;
        let asked = ignored.contains(&at).then_some("as asked");
        // A bare `sd` among the settings may be one of them.
        let follows_results = at > 1
            && (at + 1 == sheet.columns.len() || names_a_result(&sheet.columns[at - 1].name));
        let holds_errors = stated == Some(at)
            || sheet.holds_errors_of_another(at)
            || follows_results && names_errors(&column.name);
        let errors = holds_errors.then_some("the errors of a result");
        asked.or(errors).or(column.bookkeeping()).or(has_gaps.then_some("notes"))
    };
    let reasons: Vec<Option<&str>> = (0..sheet.columns.len()).map(reason).collect();
    let used: Vec<usize> = (0..reasons.len()).filter(|at| reasons[*at].is_none()).collect();
    let mut results: Vec<usize> =
        options.outcomes.iter().map(|name| sheet.column(name)).collect::<Result<_, _>>()?;
    if results.is_empty() {
        results.push(result_column(sheet, &used, options)?);
    }
    let role = |(at, reason): (usize, Option<&str>)| {
        let column = &sheet.columns[at];
        let is_other_result = column.is_numeric() && names_a_result(&column.name);
        match reason.or(is_other_result.then_some("another result")) {
            _ if results.contains(&at) && results.len() > 1 => Some("an outcome".into()),
            _ if results.contains(&at) => Some("the result".into()),
            reason => reason.map(|reason| format!("left out ({reason})")),
        }
    };
    let roles = reasons.into_iter().enumerate().map(role).collect();
    Ok((roles, results))
}

/// Takes each column of a table for a parameter, the result or neither.
pub fn guess(bytes: &[u8], options: &Options) -> Result<Guess, TableError> {
    let sheet = Sheet::read(bytes, &[], options.sheet.as_deref())?;
    let too_little =
        || TableError::file("the table needs rows, a column per parameter and one of results");
    if sheet.rows == 0 {
        return Err(too_little());
    }
    let (mut roles, results) = roles(&sheet, options)?;
    let positions: Vec<usize> = (0..roles.len()).filter(|at| roles[*at].is_none()).collect();
    if positions.len() > MAX_PARAMETERS {
        return Err(TableError::File(format!(
            "{} columns could be parameters, over the limit of {MAX_PARAMETERS}; leave some out with {IGNORE}",
            positions.len()
        )));
    }
    let mut numeric = [&positions[..], &results].concat();
    numeric.retain(|at| sheet.columns[*at].is_numeric());
    let summaries = summary_rows(&sheet)?;
    let values =
        values_of(&sheet, &positions, &Numbers::of(&sheet, &numeric, options), &summaries)?;
    let numbers = positions.iter().zip(&values).filter_map(|(at, values)| match values {
        Values::Numbers(all) => Some((*at, &all[..])),
        Values::Words(..) => None,
    });
    let (parts, total) = mixture(&numbers.collect::<Vec<_>>()).unwrap_or_default();

    let key = |at: &usize| toml::Value::from(sheet.columns[*at].name.as_str());
    let mut sections = String::new();
    for (at, values) in positions.iter().zip(&values) {
        let (keys, role) = match values {
            Values::Numbers(all) => range(all, parts.contains(at)),
            Values::Words(all, _)
                if all.len() >= ROWS_TO_SHOW_LABELS.max(sheet.rows - summaries.len()) =>
            {
                roles[*at] = Some("left out (a label for each row)".into());
                continue;
            }
            Values::Words(all, _) => {
                let list = toml::Value::from(all.iter().map(|word| &word[..]).collect::<Vec<_>>());
                (
                    format!("type = \"choice\"\nvalues = {list}"),
                    format!("a choice of {}", all.len()),
                )
            }
        };
        sections += &format!("[[parameter]]\nname = {}\n{keys}\n\n", key(at));
        let has_blanks =
            matches!(values, Values::Numbers(all) if all.iter().any(|value| value.is_nan()));
        let remedy = "; it has blanks, so give it a `when` if it exists only for some choices";
        roles[*at] = Some(role + if has_blanks { remedy } else { "" });
    }
    if sections.is_empty() {
        return Err(too_little());
    } else if !parts.is_empty() {
        let terms: Vec<String> = parts.iter().map(|at| format!("{} = 1", key(at))).collect();
        sections += &format!(
            "# These add up to {total} in every row.\n[[constraint]]\nterms = {{ {} }}\nequals = {total}\n",
            terms.join(", ")
        );
    }
    let described = sheet.columns.iter().zip(roles).filter(|(column, _)| column.filled > 0);
    let mut notes: Vec<String> = described
        .map(|(column, role)| format!("{}: {}", quoted(&column.name), role.unwrap_or_default()))
        .collect();
    notes.extend(sheet.notes.iter().cloned());
    notes.extend(summaries.iter().map(|(number, label)| {
        format!("Row {number} is labelled {}, and was left out.", quoted(label))
    }));
    let results = results.iter().map(|at| sheet.columns[*at].name.clone()).collect();
    Ok(Guess { sections, results, notes })
}
