//! Points and results, as the commands print them. Settings are printed with every digit.

use crate::{Outcome, Site, Task};
use cokg_common::protocol::Answer;
use cokg_common::space::Space;
use cokg_common::study::NamedOutcome;
use cokg_common::table::id_column;
use cokg_host::program::Failure;
use serde_json::{Value, json};

pub fn in_lines(warnings: &[String]) -> String {
    warnings.iter().map(|warning| format!("\nWarning: {warning}")).collect()
}

fn pairs(space: &Space, point: &[f64]) -> Vec<String> {
    let settings = space.active_settings(point).into_iter();
    settings.map(|(p, value)| format!("{} = {}", p.name(), p.setting(value))).collect()
}

pub fn settings(space: &Space, point: &[f64]) -> String {
    pairs(space, point).join(", ")
}

/// An evaluation's results, or its failure, and its settings.
pub fn result_at(site: &Site, point: &[f64], outcome: Outcome) -> Result<String, Failure> {
    let named = &site.brief()?.outcomes;
    let result = |position: usize| {
        let name = named.get(position).map(|at| format!("{} = ", at.name)).unwrap_or_default();
        Some(format!("{name}{}", outcome.in_words(position)?))
    };
    let results: Vec<String> = (0..named.len().max(1)).filter_map(result).collect();
    let results = if results.is_empty() { "failed".into() } else { results.join(", ") };
    Ok(format!("{results} at {}", settings(site.record_space()?, point)))
}

/// The same for scripts: `point` and `value`, any `sd`, and any named `outcomes`.
pub fn result_json(site: &Site, point: &[f64], outcome: Outcome) -> Result<Value, Failure> {
    let (named, leading) = (&site.brief()?.outcomes, site.leading_outcome());
    let with_results = |mut json: Value, position: usize| {
        json["value"] = outcome.get(position).into();
        if let Some(sd) = outcome.sd(position) {
            json["sd"] = sd.into();
        }
        json
    };
    let mut json = with_results(json!({ "point": site.record_space()?.json(point) }), leading);
    for (position, NamedOutcome { name, .. }) in named.iter().enumerate() {
        json["outcomes"][name] = with_results(json!({}), position);
    }
    Ok(json)
}

/// `first`, followed by the keys of `rest`.
pub fn joined(mut first: Value, rest: Value) -> Value {
    if let (Some(first), Value::Object(rest)) = (first.as_object_mut(), rest) {
        first.extend(rest);
    }
    first
}

/// What a private site says of errors that it was given.
pub fn unused_errors(site: &Site) -> Option<String> {
    let note = "Standard deviations are kept, but a private site's model does not use them: they \
                could give the results away.";
    site.status().privacy.epsilon().map(|_| note.into())
}

/// The rounds that some points come from.
pub fn stage(tasks: &[Task]) -> String {
    let (first, last) = (tasks.first().and_then(|t| t.round), tasks.last().and_then(|t| t.round));
    match (first, last) {
        (_, None) => "Warm-up".into(),
        (None, Some(last)) => format!("Warm-up and round {last}"),
        (Some(first), Some(last)) if first < last => format!("Rounds {first} to {last}"),
        (_, Some(round)) => format!("Round {round}"),
    }
}

pub fn tasks_json(site: &Site, tasks: &[Task]) -> Result<Value, Failure> {
    let space = &site.brief()?.space;
    let entry = |task: &Task| json!({ "id": site.id_text(task.id), "round": task.round, "point": space.json(&task.point) });
    Ok(tasks.iter().map(entry).collect())
}

/// The final answer, and the site's doubts unless its own answer already shows them.
pub fn done_text(site: &Site, answer: &Answer) -> Result<String, Failure> {
    let report = answer.report(&site.brief()?.space, false);
    let mut doubts = site.doubts_in_words();
    doubts.retain(|doubt| !report.contains(doubt));
    Ok(format!("The study is done.\n{report}{}", in_lines(&doubts)))
}

/// A line for each task that repeats a record.
pub fn checks_text(site: &Site, tasks: &[Task]) -> String {
    let check = |task: &Task| {
        Some(format!(
            "\n{} repeats record {}, to check its result.",
            site.id_text(task.id),
            task.checks?
        ))
    };
    tasks.iter().filter_map(check).collect()
}

/// One point as a list, and several as a table.
pub fn tasks_text(site: &Site, tasks: &[Task]) -> Result<String, Failure> {
    let (space, stage, checks) = (&site.brief()?.space, stage(tasks), checks_text(site, tasks));
    if let [task] = tasks {
        let lines = pairs(space, &task.point).join("\n  ");
        return Ok(format!("{stage}. Evaluate this, then `tell` the result:\n  {lines}{checks}"));
    }
    let names = space.parameters().iter().map(|parameter| parameter.name().to_owned());
    let mut rows: Vec<Vec<String>> =
        vec![[id_column(space, &site.brief()?.outcome_names())].into_iter().chain(names).collect()];
    for task in tasks {
        let settings = space.settings(&task.point).into_iter();
        let settings =
            settings.map(|(p, value)| value.map(|value| p.setting(value)).unwrap_or_default());
        rows.push([site.id_text(task.id)].into_iter().chain(settings).collect());
    }
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<usize> = (0..rows[0].len()).filter_map(width).collect();
    let mut text = format!("{stage}. Evaluate these, then `tell` each result with its --id:");
    for row in &rows {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("  {cell:width$}"));
        text += &format!("\n{}", cells.collect::<String>().trim_end());
    }
    Ok(text + &checks)
}
