//! A first study file, with comments, and with parameters guessed from a table if there is one.

use cokg_common::study::{Aim, Goal, Named, NamedOutcome};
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

const OUTCOME_EXAMPLE: &str = r#"# For several outcomes, remove `goal` at the top, and give each a goal, a target or limits.
# [[outcome]]
# name = "yield"
# goal = "maximize"
#
# [[outcome]]
# name = "purity"
# at_least = 95
"#;

const GUESSED: &str =
    "# Guessed from a table: check each, and widen the bounds to all that you can make.";

fn section(outcome: &NamedOutcome) -> String {
    let aim = match outcome.aim {
        Some(Aim::Goal(goal)) => Some(format!("goal = \"{}\"\n", goal.name())),
        Some(Aim::Target(target)) => Some(format!("target = {target:?}\n")),
        _ => None,
    };
    let at_least = outcome.at_least.map(|limit| format!("at_least = {limit:?}\n"));
    let at_most = outcome.at_most.map(|limit| format!("at_most = {limit:?}\n"));
    let keys: String = [aim, at_least, at_most].into_iter().flatten().collect();
    format!("\n[[outcome]]\nname = {}\n{keys}", Value::from(outcome.name.as_str()))
}

/// A study file with the given parameter sections, or with examples. Any `outcomes` take the place
/// of the `goal`.
pub fn study_file(
    name: &str,
    goal: Goal,
    outcomes: &[NamedOutcome],
    parameters: Option<&str>,
) -> String {
    let (goal, outcomes) = match outcomes {
        [] => (
            format!("goal = \"{}\"   # \"minimize\" or \"maximize\"\n", goal.name()),
            format!("\n{OUTCOME_EXAMPLE}"),
        ),
        named => (String::new(), named.iter().map(section).collect()),
    };
    format!(
        r#"name = {}
{goal}agents = 4          # the number of sites
rounds = 30
batch = 1           # points per site in a round, unless a site asks for its own number
warmup = 5          # private random points per site, best a whole batch; history replaces them
seed = 1

# noise = "none"   # if the same point always gives the same result
# candidates = {{ table = "designs.csv" }}   # if only listed designs can be made

# A round waits for every site, unless:
# quorum = 3           # this many are ready,
# grace = "10m"        # and the rest have had this long;
# deadline = "2days"   # or this long has passed, and any is ready.

{}{outcomes}"#,
        Value::from(name),
        parameters
            .map_or(EXAMPLE.into(), |sections| format!("{GUESSED}\n{}\n", sections.trim_end())),
    )
}
