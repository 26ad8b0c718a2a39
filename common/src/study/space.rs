//! The `[[parameter]]` and `[[constraint]]` sections of a study file.

use toml::{Table, Value};

use super::section::{Result, Section};
use crate::space::{
    Condition, Constraint, Domain, MAX_PARAMETERS, Parameter, Range, Rule, Space, SpaceError,
};

const PARAMETER_KEYS: &[&str] =
    &["name", "type", "low", "high", "log", "step", "values", "ordered", "when", "previously"];
const CONSTRAINT_KEYS: &[&str] = &["terms", "equals", "at_least", "at_most", "forbid", "nonzero"];

pub(super) fn space(top: &Section) -> Result<Space> {
    let parameters: Vec<Parameter> =
        (1..).zip(top.tables("parameter")?).map(parameter).collect::<Result<_>>()?;
    let (mut constraints, mut rules) = (Vec::new(), Vec::new());
    for (position, table) in (1..).zip(top.tables("constraint")?) {
        let section = Section::new(table, format!("constraint {position}: "));
        section.refuse_misplaced_keys(CONSTRAINT_KEYS)?;
        match rule(table, &section)? {
            Some(rule) => rules.push((position, rule)),
            None => constraints.push((position, constraint(&section, &parameters)?)),
        }
    }
    let (mut positions, constraints): (Vec<usize>, _) = constraints.into_iter().unzip();
    positions.extend(rules.iter().map(|(position, _)| position));
    let rules = rules.into_iter().map(|(_, rule)| rule).collect();
    // A space numbers the linear constraints first, and the file may not.
    let as_in_the_file = |error| match error {
        SpaceError::Constraint(number, why) => SpaceError::Constraint(positions[number - 1], why),
        other => other,
    };
    Ok(Space::with_rules(parameters, constraints, rules).map_err(as_in_the_file)?)
}

/// A table of choices, each with a list of values or with one.
fn conditions(section: &Section, key: &str) -> Result<Option<Vec<Condition>>> {
    let condition = |(choice, listed): (&String, &Value)| {
        let listed = listed.as_array().map_or(std::slice::from_ref(listed), Vec::as_slice);
        let values = listed.iter().map(|value| serde_json::to_value(value).ok());
        Some(Condition { choice: choice.clone(), values: values.collect::<Option<_>>()? })
    };
    let expected = "choices with their values, as in { optimizer = [\"sgd\"] }";
    section.get(key, expected, |value| value.as_table()?.iter().map(condition).collect())
}

fn rule(table: &Table, section: &Section) -> Result<Option<Rule>> {
    let only = |keys: &[&str]| match table.keys().find(|key| !keys.contains(&key.as_str())) {
        Some(key) => Err(section.fault(&format!("`{}` excludes `{key}`; remove one", keys[0]))),
        None => Ok(()),
    };
    if let Some(conditions) = conditions(section, "forbid")? {
        only(&["forbid"])?;
        return Ok(Some(Rule::Forbid(conditions)));
    }
    let names = section.get("nonzero", "a list of parameters such as [\"a\", \"b\"]", |list| {
        list.as_array()?.iter().map(|name| name.as_str().map(str::to_owned)).collect()
    })?;
    let Some(names) = names else { return Ok(None) };
    only(&["nonzero", "at_most"])?;
    let most = section.count("at_most", 1..=MAX_PARAMETERS)?;
    Ok(Some(Rule::NonZero(names, most.ok_or_else(|| section.missing("at_most", "2"))?)))
}

fn parameter((position, table): (usize, &Table)) -> Result<Parameter> {
    let section = Section::named(table, "parameter", position);
    section.refuse_misplaced_keys(PARAMETER_KEYS)?;
    let name = section.text("name")?.ok_or_else(|| section.missing("name", "\"speed\""))?;
    let kind = section.get("type", "\"float\", \"int\" or \"choice\"", |value| {
        let typed = value.as_str()?.trim();
        ["float", "int", "choice"].into_iter().find(|kind| kind.eq_ignore_ascii_case(typed))
    })?;
    let kind = kind.ok_or_else(|| section.missing("type", "\"float\""))?;
    let foreign =
        if kind == "choice" { &["low", "high", "log", "step"][..] } else { &["values", "ordered"] };
    if let Some(key) = foreign.iter().find(|key| table.contains_key(**key)) {
        return Err(section.fault(&format!("type \"{kind}\" takes no `{key}`; remove it")));
    }
    let domain = if kind == "choice" {
        let values = section.get("values", "a list such as [\"a\", \"b\"]", |list| {
            list.as_array()?.iter().map(|value| serde_json::to_value(value).ok()).collect()
        })?;
        Domain::Choices(values.ok_or_else(|| section.missing("values", "[\"a\", \"b\"]"))?)
    } else {
        Domain::Range(Range::new(
            section.number("low")?.ok_or_else(|| section.missing("low", "0"))?,
            section.number("high")?.ok_or_else(|| section.missing("high", "1"))?,
            kind == "int",
            section.get("log", "true or false", Value::as_bool)?.unwrap_or(false),
            section.number("step")?,
        ))
    };
    let previously = match &domain {
        Domain::Choices(values) => section.get("previously", "one of `values`", |value| {
            let value = serde_json::to_value(value).ok()?;
            values.iter().position(|listed| *listed == value).map(|index| index as f64)
        })?,
        _ => section.number("previously")?,
    };
    let mut parameter = Parameter::new(name, domain)?;
    if section.get("ordered", "true or false", Value::as_bool)? == Some(true) {
        parameter = parameter.in_order()?;
    }
    let parameter = parameter.only_when(conditions(&section, "when")?.unwrap_or_default());
    Ok(previously.into_iter().try_fold(parameter, Parameter::with_previous_value)?)
}

fn constraint(section: &Section, parameters: &[Parameter]) -> Result<Constraint> {
    let example = "{ a = 1, b = 1 }";
    let terms =
        section.get("terms", &format!("coefficients such as {example}"), Value::as_table)?;
    let terms = section.within(terms.ok_or_else(|| section.missing("terms", example))?);
    let names: Vec<&str> = parameters.iter().map(Parameter::name).collect();
    terms.refuse_keys_except(&names)?;
    let coefficients = names.iter().map(|name| Ok(terms.number(name)?.unwrap_or(0.0)));
    let [equals, at_least, at_most] = ["equals", "at_least", "at_most"].map(|k| section.number(k));
    let (equals, at_least, at_most) = (equals?, at_least?, at_most?);
    if equals.is_some() && at_least.or(at_most).is_some() {
        return Err(section.fault("`equals` excludes `at_least` and `at_most`; remove one"));
    }
    Ok(Constraint {
        coefficients: coefficients.collect::<Result<_>>()?,
        at_least: equals.or(at_least).unwrap_or(f64::NEG_INFINITY),
        at_most: equals.or(at_most).unwrap_or(f64::INFINITY),
    })
}
