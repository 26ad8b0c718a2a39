//! A first study file, with comments, and with parameters guessed from a table if there is one.

use cokg_common::space::MIXTURE_SLACK;
use cokg_common::study::{Goal, Named};
use cokg_common::table::{Numbers, Options, Sheet, TableError};
use cokg_common::text::fold;
use toml::Value;

const EXAMPLE: &str = r#"# One section per parameter. float and int take low and high, and perhaps log or step.
[[parameter]]
name = "temperature"
type = "float"
low = 20
high = 80

[[parameter]]
name = "minutes"
type = "int"
low = 5
high = 60
step = 5

[[parameter]]
name = "solvent"
type = "choice"
values = ["water", "ethanol"]

# A linear constraint takes equals, at_least or at_most.
# [[constraint]]
# terms = { temperature = 1, minutes = 0.5 }
# at_most = 100
"#;

/// A study file with the given parameter sections, or with examples.
pub fn study_file(name: &str, goal: Goal, parameters: Option<&str>) -> String {
    format!(
        r#"name = {}
goal = "{}"   # "minimize" or "maximize"
agents = 4          # the number of sites
rounds = 30         # each site evaluates one point a round
warmup = 5          # private random points per site; imported history replaces them
seed = 1

# noise = "none"   # if the same point always gives the same result
# candidates = {{ table = "designs.csv" }}   # if only listed designs can be made

# A round waits for every site, unless:
# quorum = 3           # this many are ready,
# grace = "10m"        # and the rest have had this long;
# deadline = "2days"   # or this long has passed, and any is ready.

{}"#,
        Value::from(name),
        goal.name(),
        parameters.unwrap_or(EXAMPLE),
    )
}

/// Parameter sections that span a table's rows, and the name of the column taken for results:
/// the one in `options`, else `value`, else the last.
pub fn guess_parameters(table: &[u8], options: &Options) -> Result<(String, String), TableError> {
    let sheet = Sheet::read(table, &[], options.sheet.as_deref())?;
    let named: Vec<usize> =
        (0..sheet.header.len()).filter(|at| !sheet.header[*at].is_empty()).collect();
    if named.len() < 2 || sheet.rows.is_empty() {
        return Err(TableError::File(
            "the table needs rows, a column per parameter and one of results".into(),
        ));
    }
    let result = match &options.result_column {
        Some(name) => sheet.column(name)?,
        None => *named
            .iter()
            .find(|at| fold(&sheet.header[**at]) == "value")
            .unwrap_or(&named[named.len() - 1]),
    };
    let numbers = Numbers::of(&sheet, &named, options);
    let mut text = String::from(
        "# Guessed from a table: check each, and widen the bounds to all that you can make.\n",
    );
    let mut shares = Vec::new();
    for column in named.into_iter().filter(|column| *column != result) {
        let name = Value::from(sheet.header[column].as_str());
        let cells = sheet
            .rows
            .iter()
            .map(|row| (row.number, row.cell(column)))
            .filter(|(_, cell)| !cell.is_blank());
        let domain = if cells.clone().filter(|(_, cell)| Numbers::could_be(cell)).count() * 2
            > cells.clone().count()
        {
            let fault = |row, why| TableError::File(format!("row {row}, column {name}: {why}"));
            let values = cells.map(|(row, cell)| numbers.read(cell).map_err(|why| fault(row, why)));
            let values = values.collect::<Result<Vec<f64>, _>>()?;
            let domain = range(&values);
            shares.extend(
                values
                    .iter()
                    .all(|value| (0.0..=1.0).contains(value))
                    .then(|| (name.clone(), values)),
            );
            domain
        } else {
            let mut seen = std::collections::HashSet::new();
            let values = cells.map(|(_, cell)| cell.text()).filter(|text| seen.insert(fold(text)));
            format!("type = \"choice\"\nvalues = {}", Value::from(values.collect::<Vec<_>>()))
        };
        text += &format!("[[parameter]]\nname = {name}\n{domain}\n\n");
    }
    let sums_to_one = |row: usize| {
        (shares.iter().flat_map(|(_, all)| all.get(row)).sum::<f64>() - 1.0).abs() < MIXTURE_SLACK
    };
    if shares.len() > 1 && (0..sheet.rows.len()).all(sums_to_one) {
        let terms: Vec<String> = shares.iter().map(|(name, _)| format!("{name} = 1")).collect();
        text += &format!(
            "# These add up to 1 in every row.\n[[constraint]]\nterms = {{ {} }}\nequals = 1\n",
            terms.join(", ")
        );
    }
    Ok((format!("{}\n", text.trim_end()), sheet.header[result].clone()))
}

fn range(values: &[f64]) -> String {
    let (low, high) =
        values.iter().fold((f64::MAX, f64::MIN), |(low, high), v| (low.min(*v), high.max(*v)));
    let log = if low > 0.0 && high >= 100.0 * low { "\nlog = true" } else { "" };
    if values.iter().all(|value| value.fract() == 0.0 && value.abs() < 1e15) {
        format!("type = \"int\"\nlow = {low}\nhigh = {high}{log}")
    } else {
        format!("type = \"float\"\nlow = {low:?}\nhigh = {high:?}{log}")
    }
}
