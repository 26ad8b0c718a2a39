//! Points and results, as the commands print them. Settings are printed with every digit.

use cokg_agent::{Site, Task};
use cokg_common::space::Space;
use cokg_common::table::id_column;
use cokg_common::text::exact;
use cokg_host::program::Failure;
use serde_json::{Value, json};

pub fn in_lines(warnings: &[String]) -> String {
    warnings.iter().map(|warning| format!("\nWarning: {warning}")).collect()
}

fn pairs(space: &Space, point: &[f64]) -> Vec<String> {
    let settings = space.parameters().iter().zip(point);
    settings.map(|(p, value)| format!("{} = {}", p.name(), p.setting(*value))).collect()
}

pub fn settings(space: &Space, point: &[f64]) -> String {
    pairs(space, point).join(", ")
}

/// A result, or a failure, and its settings.
pub fn result_at(space: &Space, point: &[f64], value: Option<f64>) -> String {
    format!("{} at {}", value.map_or("failed".into(), exact), settings(space, point))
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

/// One point as a list, and several as a table.
pub fn tasks_text(site: &Site, tasks: &[Task]) -> Result<String, Failure> {
    let (space, stage) = (&site.brief()?.space, stage(tasks));
    if let [task] = tasks {
        let lines = pairs(space, &task.point).join("\n  ");
        return Ok(format!("{stage}. Evaluate this, then `tell` the result:\n  {lines}"));
    }
    let names = space.parameters().iter().map(|parameter| parameter.name().to_owned());
    let mut rows: Vec<Vec<String>> = vec![[id_column(space)].into_iter().chain(names).collect()];
    for task in tasks {
        let settings = space.parameters().iter().zip(&task.point).map(|(p, at)| p.setting(*at));
        rows.push([site.id_text(task.id)].into_iter().chain(settings).collect());
    }
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<usize> = (0..rows[0].len()).filter_map(width).collect();
    let mut text = format!("{stage}. Evaluate these, then `tell` each result with its --id:");
    for row in &rows {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("  {cell:width$}"));
        text += &format!("\n{}", cells.collect::<String>().trim_end());
    }
    Ok(text)
}
