//! `ask`, `tell` and `status`: a study with no process that stays running.

use std::time::Duration;

use clap::Args;
use cokg_agent::{AgentError, Contact, Outcome, Settings, Site, Task, contact};
use cokg_common::space::{Parameter, Space};
use cokg_common::table::{Cell, Numbers, value_of};
use cokg_common::text::{fold, nearest};
use cokg_host::program::{Failure, run_until_stopped};
use serde_json::{Value, json};

use super::flags::{Membership, Output, State, announce_privacy};

/// Runs one exchange with the coordinator, unless the user stops it.
pub fn visit<T>(
    exchange: impl Future<Output = Result<T, AgentError>>,
) -> Result<Result<T, AgentError>, Failure> {
    run_until_stopped(async |stop| {
        Ok(stop.run_until_cancelled(exchange).await.unwrap_or(Err(AgentError::Stopped)))
    })
}

#[derive(Args)]
pub struct Ask {
    /// Keep asking until there is a point or an answer
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    membership: Membership,
}

impl Ask {
    pub fn execute(self) -> Result<(), Failure> {
        let (mut json, mut text) = loop {
            let (json, text) = self.ask_once()?;
            if !self.wait || json["status"] != "waiting" {
                break (json, text);
            }
            visit(async {
                tokio::time::sleep(Duration::from_secs(2)).await;
                Ok(())
            })??;
        };
        if json["status"] != "done" {
            let warnings = self.membership.identity.state.inspect()?.status().warnings;
            text += &in_lines(&warnings);
            json["warnings"] = warnings.into();
        }
        self.output.print(json, text)
    }

    fn ask_once(&self) -> Result<(Value, String), Failure> {
        let (mut site, connection) = self.membership.open()?;
        let has_joined = site.status().site.is_some();
        if !has_joined {
            announce_privacy(&site);
        } else if let Some(task) = site.task()? {
            site.remember(&connection)?;
            return Ok(describe(&task, &site.brief()?.space));
        }
        let found = visit(contact(site, connection))?;
        let mut site = self.membership.identity.state.open(Settings::default())?;
        let mut reason =
            (json!({ "status": "waiting" }), "No point yet. Ask again later.".to_owned());
        match found {
            Ok(Contact::Offered(assignment)) => site.take(assignment)?,
            Ok(Contact::Waiting { round, missing_sites }) => {
                let json =
                    json!({ "status": "waiting", "round": round, "missing_sites": missing_sites });
                let words = format!("round {round} is waiting for {missing_sites} more site(s)");
                reason = (json, format!("No point yet: {words}. Ask again later."));
            }
            Err(AgentError::Unreachable(_)) if site.status().answer.is_some() => {}
            Err(AgentError::Unreachable(cause)) if self.wait && has_joined => {
                tracing::warn!("waiting for the coordinator at {cause}")
            }
            other => drop(other?),
        }
        let task = site.task()?;
        let space = &site.brief()?.space;
        Ok(match (task, site.status().answer) {
            (Some(task), _) => describe(&task, space),
            (None, Some(answer)) => {
                let mut json = answer.json(space);
                json["status"] = "done".into();
                (json, format!("The study is done.\n{}", answer.report(space, false)))
            }
            (None, None) => reason,
        })
    }
}

fn in_lines(warnings: &[String]) -> String {
    warnings.iter().map(|warning| format!("\nWarning: {warning}")).collect()
}

fn describe(task: &Task, space: &Space) -> (Value, String) {
    let json =
        json!({ "status": "evaluate", "round": task.round, "point": space.json(&task.point) });
    let stage = task.round.map_or("Warm-up".into(), |round| format!("Round {round}"));
    let settings = space.parameters().iter().zip(&task.point);
    let lines: String =
        settings.map(|(p, value)| format!("\n  {} = {}", p.name(), p.label(*value))).collect();
    (json, format!("{stage}. Evaluate this, then `tell` the result:{lines}"))
}

#[derive(Args)]
pub struct Tell {
    /// The result
    #[arg(
        required_unless_present = "failed",
        conflicts_with = "failed",
        allow_hyphen_values = true
    )]
    value: Option<String>,
    /// The evaluation gave no result
    #[arg(long)]
    failed: bool,
    /// A setting that differed from the one asked for; can be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    /// Replace the last result, not answer the point in hand
    #[arg(long)]
    correct: bool,
    /// With --correct, the number of the record to replace, from `export --all`
    #[arg(long, value_name = "NUMBER", requires = "correct")]
    record: Option<usize>,
    #[command(flatten)]
    state: State,
    #[command(flatten)]
    output: Output,
}

impl Tell {
    pub fn execute(self) -> Result<(), Failure> {
        let connection = cokg_agent::Store::inspect(&self.state.folder)?.connection()?;
        let mut site = self.state.open(Settings::default())?;
        let value =
            self.value.as_ref().map(|text| Numbers::typed().read(&Cell::Text(text.trim().into())));
        let value = value
            .transpose()
            .map_err(|why| Failure::bad_input(format!("{why}; give the result, or --failed")))?;
        let outcome = value.map_or(Outcome::FAILED, Outcome::value);
        let space = &site.brief()?.space;
        let changes =
            self.set.iter().map(|text| change(text, space)).collect::<Result<Vec<_>, _>>()?;
        let number = match self.correct {
            true => site.correct(self.record, outcome, &changes)?,
            false => site.finish(outcome, &changes)?,
        };
        // The result is safe, so nothing from here on is a failure of the command.
        let mut text = format!("Stored as record {number}.");
        let mut sent = false;
        if let Some(connection) = connection.filter(|_| !site.is_warming_up()) {
            match visit(contact(site, connection))? {
                Ok(_) => sent = true,
                Err(error) => {
                    text += &format!(" The next `ask` will send the updated model: {error}")
                }
            }
        }
        self.output.print(json!({ "record": number, "sent": sent }), text)
    }
}

fn change(text: &str, space: &Space) -> Result<(usize, f64), Failure> {
    let fault = |why: String| Failure::bad_input(format!("--set {text}: {why}"));
    let (name, value) =
        text.split_once('=').ok_or_else(|| fault("write it as NAME=VALUE".into()))?;
    let names: Vec<&str> = space.parameters().iter().map(Parameter::name).collect();
    let axis = names.iter().position(|known| fold(known) == fold(name));
    let axis = axis.ok_or_else(|| {
        fault(format!("no such parameter; did you mean `{}`?", nearest(name, &names)))
    })?;
    let value =
        value_of(&space.parameters()[axis], &Cell::Text(value.trim().into()), &Numbers::typed());
    Ok((axis, value.map_err(fault)?))
}

pub fn status(state: &State, output: &Output) -> Result<(), Failure> {
    let site: Site = state.inspect()?;
    let (status, brief) = (site.status(), site.brief()?);
    let task = status.task.as_ref().map(|task| describe(task, &brief.space));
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
        "pending": task.as_ref().map(|(json, _)| &json["point"]),
        "answer": status.answer.as_ref().map(|answer| answer.json(&brief.space)),
        "warnings": status.warnings,
    });
    let next = match (task, &status.answer) {
        (Some((_, text)), _) => text + &in_lines(&status.warnings),
        (None, Some(answer)) => {
            format!("The study is done.\n{}", answer.report(&brief.space, false))
        }
        (None, None) => {
            format!("No point in hand; `ask` for the next.{}", in_lines(&status.warnings))
        }
    };
    let text = format!(
        "study    {} ({} rounds)\nsite     {}\nprivacy  {}\n\
         records  {} warm-up, {} assigned, {} imported; {} failed{}\n\n{next}",
        brief.name,
        brief.rounds,
        status.site.as_deref().unwrap_or("not joined yet"),
        status.privacy,
        status.warmup,
        status.assigned,
        status.imported,
        status.failed,
        status.budget.map(|budget| format!("; budget {budget}")).unwrap_or_default(),
    );
    output.print(json, text)
}
