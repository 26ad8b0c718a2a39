//! `status` and `report`: where a site stands, from its own state alone.

use std::path::Path;

use crate::{Best, Site, Spent, Status};
use cokg_common::space::Space;
use cokg_host::console;
use cokg_host::program::Failure;
use cokg_host::state::write_private;
use serde_json::{Value, json};

use super::flags::{Output, State};
use super::words::{done_text, in_lines, joined, result_at, result_json, tasks_json, tasks_text};

/// How many locations with several releases are listed. `--json` and the page have them all.
const LOCATIONS_LISTED: usize = 5;

fn spent_text(status: &Status, space: &Space) -> String {
    let mut lines = status.spending_in_words();
    let repeated = status.spent.iter().filter(|spent| spent.releases > 1).take(LOCATIONS_LISTED);
    lines.extend(repeated.map(|Spent { epsilon, releases, point, .. }| {
        format!("{epsilon} in {releases} releases at {}", space.label(point))
    }));
    if lines.is_empty() {
        String::new()
    } else {
        format!("\nspent    {}", lines.join("\n         "))
    }
}

pub fn status(state: &State, output: &Output) -> Result<(), Failure> {
    let (json, text) = describe(&state.inspect()?)?;
    output.print(json, text)
}

/// Where a site stands, for scripts and for people.
pub fn describe(site: &Site) -> Result<(Value, String), Failure> {
    let (status, brief, space) = (site.status(), site.brief()?, site.record_space()?);
    let best = status.best.as_ref();
    let spent_json = |at: &Spent| json!({ "point": space.json(&at.point), "epsilon": at.epsilon, "releases": at.releases });
    let spent = spent_text(&status, space);
    let best_json = |at: &Best| {
        Ok::<_, Failure>(joined(
            json!({ "record": at.record }),
            result_json(site, &at.point, at.outcome)?,
        ))
    };
    let best_text = best.map(|best| result_at(site, &best.point, best.outcome)).transpose()?;
    let has_limits = brief.outcomes.iter().any(|outcome| outcome.has_limits());
    let mut json = json!({
        "study": brief.name,
        "site": status.site,
        "rounds": brief.rounds,
        "finished_round": site.progress().finished_round,
        "privacy": status.privacy,
        "spent": status.spent.iter().map(spent_json).collect::<Vec<_>>(),
        "max_epsilon": status.max_epsilon,
        "withheld": status.withheld,
        "sent_exactly": status.sent_exactly,
        "budget": status.budget,
        "warmup": status.warmup,
        "assigned": status.assigned,
        "imported": status.imported,
        "failed": status.failed,
        "pending": status.task.as_ref().map(|task| space.json(&task.point)),
        "points": tasks_json(site, &status.tasks)?,
        "best": best.map(best_json).transpose()?,
        "unaccepted_changes": status.unaccepted,
        "answer": status.answer.as_ref().map(|answer| answer.json(&brief.space)),
        "own": status.answer.as_ref().and_then(|answer| Some(answer.own.as_ref()?.json(&brief.space))),
        "warnings": status.warnings,
        "questioned": site.questioned(),
    });
    if !status.ranges.is_empty() {
        json["ranges"] = json!(status.ranges.by_name);
    }
    let privacy = status.privacy_in_words();
    let mut next = match &status.answer {
        _ if !status.tasks.is_empty() => {
            tasks_text(site, &status.tasks)? + &in_lines(&status.warnings)
        }
        Some(answer) => done_text(site, answer)?,
        None => format!("No point in hand; `ask` for the next.{}", in_lines(&status.warnings)),
    };
    if !status.unaccepted.is_empty() {
        next += &format!("\nNote that {}.", crate::AgentError::Changed(status.unaccepted));
    }
    let text = format!(
        "study    {} ({} rounds)\nsite     {}\nprivacy  {}{spent}\n\
         records  {} warm-up, {} assigned, {} imported; {} failed{}\nown best {}\n\n{next}",
        brief.name,
        brief.rounds,
        status.site.as_deref().unwrap_or("not joined yet"),
        privacy,
        status.warmup,
        status.assigned,
        status.imported,
        status.failed,
        status.budget.map(|budget| format!("; budget {budget}")).unwrap_or_default(),
        best_text.as_deref().unwrap_or(if has_limits {
            "none yet within the limits"
        } else {
            "none yet"
        }),
    );
    Ok((json, text))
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
