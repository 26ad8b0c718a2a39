//! What the words in a header, or at the start of a row, mean to a person.

use crate::text::{fold, nearest};

const COUNTERS: &[&str] = &[
    "#",
    "entry",
    "exp",
    "experiment",
    "id",
    "idx",
    "index",
    "no",
    "nr",
    "number",
    "record",
    "rep",
    "replicate",
    "row",
    "run",
    "sample",
    "trial",
    "unnamed: 0",
    "well",
];
const DATES: &[&str] = &["date", "datetime", "datum", "timestamp"];
const NOTES: &[&str] = &[
    "comment",
    "comments",
    "description",
    "note",
    "notes",
    "observation",
    "observations",
    "operator",
    "origin",
    "remark",
    "remarks",
    "status",
];
const RESULTS: &[&str] = &[
    "accuracy",
    "conversion",
    "cost",
    "error",
    "loss",
    "objective",
    "outcome",
    "output",
    "purity",
    "response",
    "result",
    "score",
    "selectivity",
    "target",
    "yield",
];
/// What a column of the results' errors is called. The rest of `ERRORS_OF` mean other things too,
/// such as a design's standard order, so they count only beside the result's name.
const ERRORS: &[&str] = &[
    "sd",
    "standard deviation",
    "standard error",
    "std dev",
    "std error",
    "stddev",
    "stderr",
    "stdev",
];
const ERRORS_OF: &[&str] = &["se", "sem", "std", "uncertainty"];
const SUMMARIES: &[&str] = &[
    "average",
    "avg",
    "count",
    "durchschnitt",
    "grand total",
    "max",
    "maximum",
    "mean",
    "median",
    "min",
    "minimum",
    "mittelwert",
    "moyenne",
    "promedio",
    "sd",
    "standard deviation",
    "std",
    "std dev",
    "stdev",
    "subtotal",
    "sum",
    "summe",
    "total",
    "totals",
];
const NOT_MEASURED: &[&str] = &["-", "–", "n.a.", "n.d.", "n/a", "na", "nan", "nd", "#n/a"];
/// No word above is longer, so longer text need not be looked at.
const LONGEST_WORD: usize = 32;

/// Whether a cell has this name or value. The apostrophe is what `export` puts before a formula.
pub(super) fn is_called(cell: &str, name: &str) -> bool {
    fold(cell) == fold(name) || cell.strip_prefix('\'').is_some_and(|rest| fold(rest) == fold(name))
}

/// A name without the unit of `Time (min)`, `Time [min]` or `Time / min`.
fn without_unit(name: &str) -> &str {
    let start = match name.ends_with([')', ']']) {
        true => name.find(['(', '[']),
        false => name.find(" / ").or(name.strip_suffix('%').map(str::len)),
    };
    start.map(|start| name[..start].trim()).filter(|bare| !bare.is_empty()).unwrap_or(name)
}

/// The header that is most like `name`, whatever its unit.
pub(super) fn nearest_header<'a>(name: &str, headers: &[&'a str]) -> &'a str {
    let bare: Vec<&str> = headers.iter().map(|header| without_unit(header)).collect();
    let guess = nearest(name, &bare);
    bare.iter().position(|other| *other == guess).map_or("", |at| headers[at])
}

/// Whether a header has this name, once a unit on one side alone is left out.
pub(super) fn is_called_but_for_unit(cell: &str, name: &str) -> bool {
    is_called(without_unit(cell), name) || is_called(cell, without_unit(name))
}

/// The words of a header, without its unit.
fn words(name: &str) -> Vec<String> {
    let bare = fold(&without_unit(name).replace(['_', '.', '-'], " "));
    bare.split(' ').map(str::to_owned).collect()
}

fn ends_in(name: &str, listed: &[&str]) -> bool {
    words(name).last().is_some_and(|last| listed.contains(&last.as_str()))
}

/// `Run` and `Sample no.` count rows, but `Refractive index` and `Catalyst ID` need not.
pub(super) fn names_a_counter(name: &str) -> bool {
    COUNTERS.contains(&fold(name).as_str())
        || words(name).iter().all(|word| COUNTERS.contains(&word.as_str()))
}

pub(super) fn names_dates(name: &str) -> bool {
    ends_in(name, DATES)
}

pub(super) fn names_notes(name: &str) -> bool {
    ends_in(name, NOTES)
}

pub(super) fn names_a_result(name: &str) -> bool {
    is_called_but_for_unit(name, "value") || ends_in(name, RESULTS)
}

/// Whether a header is like `sd`, and names no result.
pub(super) fn names_errors(name: &str) -> bool {
    ERRORS.contains(&words(name).join(" ").as_str())
}

/// Whether a header is like `yield_sd` or `SD of yield`, where `result` is `yield`.
pub(super) fn names_errors_of(name: &str, result: &str) -> bool {
    let (name, result) = (words(name).join(" "), words(result).join(" "));
    let before = name.strip_suffix(&result).map(|rest| rest.strip_suffix("of ").unwrap_or(rest));
    let is_error = |word: &str| ERRORS.contains(&word) || ERRORS_OF.contains(&word);
    let after = name.strip_prefix(&result).and_then(|rest| rest.strip_prefix(' '));
    before.and_then(|rest| rest.strip_suffix(' ')).into_iter().chain(after).any(is_error)
}

/// Whether text such as `Average:` labels a row that sums up the others.
pub(super) fn labels_a_summary(text: &str) -> bool {
    text.len() <= LONGEST_WORD
        && SUMMARIES.contains(&fold(&without_unit(text).replace([':', '.'], " ")).as_str())
}

/// Whether a cell such as `n/a` stands for no result.
pub(super) fn says_not_measured(text: &str) -> bool {
    text.len() <= LONGEST_WORD && NOT_MEASURED.contains(&fold(text).as_str())
}

/// Whether a cell says that a measurement failed.
pub(super) fn says_failed(text: &str) -> bool {
    ["failed", "fail"].contains(&fold(text).as_str())
}

/// Whether text starts like `2025-01-02`, `2.1.2025` or `1/2/25`.
pub(super) fn is_a_date(text: &str) -> bool {
    let day = text.split([' ', 'T']).next().unwrap_or_default();
    let is_part = |part: &str| part.len() <= 4 && part.parse::<u16>().is_ok();
    let is_split_by = |mark: char| {
        let parts: Vec<&str> = day.splitn(4, mark).collect();
        // Ratios such as 1/1/2 have no year.
        parts.len() == 3
            && parts.iter().all(|part| is_part(part))
            && (parts[0].len() == 4 || parts[2].len() == 4 || day.len() == 8 && mark != '-')
    };
    text.len() <= LONGEST_WORD && ['-', '.', '/'].into_iter().any(is_split_by)
}
