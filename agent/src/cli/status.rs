//! `status` and `report`: where a site stands, from its own state alone.

use std::path::Path;

use cokg_host::console;
use cokg_host::program::Failure;
use cokg_host::state::write_private;
use serde_json::json;

use super::flags::{Output, State};
use super::words::{in_lines, result_at, tasks_json, tasks_text};

pub fn status(state: &State, output: &Output) -> Result<(), Failure> {
    let site = state.inspect()?;
    let (status, brief, space) = (site.status(), site.brief()?, site.record_space()?);
    let best = status.best.as_ref();
    let json = json!({
        "study": brief.name,
        "site": status.site,
        "rounds": brief.rounds,
        "finished_round": site.progress().finished_round,
        "privacy": status.privacy,
        "budget": status.budget,
        "warmup": status.warmup,
        "assigned": status.assigned,
        "imported": status.imported,
        "failed": status.failed,
        "pending": status.task.as_ref().map(|task| space.json(&task.point)),
        "points": tasks_json(&site, &status.tasks)?,
        "best": best.map(|at| json!({ "record": at.record, "point": space.json(&at.point), "value": at.value })),
        "unaccepted_changes": status.unaccepted,
        "answer": status.answer.as_ref().map(|answer| answer.json(&brief.space)),
        "warnings": status.warnings,
    });
    let mut next = match &status.answer {
        _ if !status.tasks.is_empty() => {
            tasks_text(&site, &status.tasks)? + &in_lines(&status.warnings)
        }
        Some(answer) => format!("The study is done.\n{}", answer.report(&brief.space, false)),
        None => format!("No point in hand; `ask` for the next.{}", in_lines(&status.warnings)),
    };
    if !status.unaccepted.is_empty() {
        next += &format!("\nNote that {}.", cokg_agent::AgentError::Changed(status.unaccepted));
    }
    let text = format!(
        "study    {} ({} rounds)\nsite     {}\nprivacy  {}\n\
         records  {} warm-up, {} assigned, {} imported; {} failed{}\nown best {}\n\n{next}",
        brief.name,
        brief.rounds,
        status.site.as_deref().unwrap_or("not joined yet"),
        status.privacy,
        status.warmup,
        status.assigned,
        status.imported,
        status.failed,
        status.budget.map(|budget| format!("; budget {budget}")).unwrap_or_default(),
        best.map_or("none yet".into(), |best| result_at(space, &best.point, Some(best.value))),
    );
    output.print(json, text)
}

pub fn report(state: &State, out: &Path) -> Result<(), Failure> {
    let ending = out.extension().unwrap_or_default().to_ascii_lowercase();
    if out.exists() && ending != "html" && ending != "htm" {
        return Err(Failure::in_file(
            out,
            "it exists, and is no page; give a name that ends in .html",
        ));
    }
    write_private(out, state.inspect()?.page()?.as_bytes()).map_err(Failure::bad_input)?;
    Ok(console::print(format!("Wrote {}. It holds this site's records.", out.display()))?)
}
