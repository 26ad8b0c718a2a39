//! `ask`: the points in hand, for a site with no process that stays running.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::{AgentError, Contact, Effect, Settings, SheetFormat, Site, Task, contact};
use clap::Args;
use cokg_common::study::{MAX_BATCH, Named};
use cokg_common::table::{self, Decimal, Options};
use cokg_host::input::read_input;
use cokg_host::program::Failure;
use cokg_host::state::write_private;
use serde_json::{Value, json};

use super::flags::{Membership, Output, announce_privacy, visit};
use super::words::{checks_text, done_text, in_lines, stage, tasks_json, tasks_text};

const PAUSE: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Ask {
    /// Hold this many points, from now on; what is lacking is asked for at once [default: the
    /// study's `batch`]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_BATCH as i64))]
    count: Option<u32>,
    /// Write the points to a .xlsx or .csv file, to fill in and give to `tell --from`
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The decimal mark of a .csv file; with `comma`, semicolons part the cells
    #[arg(long, value_name = "MARK", requires = "out", value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// Keep asking until there is a point or an answer
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    membership: Membership,
}

/// The round that is open, and how many sites it lacks.
type Waiting = Option<(u32, u32)>;

impl Ask {
    pub fn execute(self) -> Result<(), Failure> {
        let format = self.out.as_deref().map(|path| self.format(path)).transpose()?;
        let mut count = self.count;
        let (site, tasks, waiting) = loop {
            let (mut site, waiting) = self.ask_once(count.take())?;
            let tasks = site.tasks()?;
            if !self.wait || !tasks.is_empty() || site.status().answer.is_some() {
                break (site, tasks, waiting);
            }
            drop(site);
            visit(async {
                tokio::time::sleep(PAUSE).await;
                Ok(())
            })??;
        };

        let (status, space) = (site.status(), &site.brief()?.space);
        if let Some(answer) = status.answer.filter(|_| tasks.is_empty()) {
            let mut json = answer.json(space);
            (json["status"], json["points"]) = ("done".into(), json!([]));
            return self.output.print(json, done_text(&site, &answer)?);
        }
        let (mut json, mut text) = match tasks.first() {
            None => no_point(&site, waiting)?,
            Some(first) => {
                let json = json!({ "status": "evaluate", "round": first.round, "point": space.json(&first.point) });
                match self.out.as_deref().zip(format) {
                    Some((path, format)) => (json, write_sheet(&site, &tasks, path, format)?),
                    None => (json, tasks_text(&site, &tasks)?),
                }
            }
        };
        if !tasks.is_empty() && self.count.is_some_and(|count| tasks.len() < count as usize) {
            text += &why_fewer(&site, &tasks, waiting);
        }
        text += &in_lines(&status.warnings);
        (json["points"], json["warnings"]) = (tasks_json(&site, &tasks)?, status.warnings.into());
        self.output.print(json, text)
    }

    fn format(&self, path: &Path) -> Result<SheetFormat, Failure> {
        let decimal = self.decimal.as_deref().and_then(Decimal::from_name);
        match path.extension().map(|ending| ending.to_ascii_lowercase()) {
            Some(ending) if ending == "xlsx" => Ok(SheetFormat::Xlsx),
            Some(ending) if ending == "csv" => {
                Ok(SheetFormat::Csv(decimal.unwrap_or(Decimal::Point)))
            }
            _ => Err(Failure::in_file(path, "a sheet's name must end in .xlsx or .csv")),
        }
    }

    /// Takes what the coordinator offers. Points in hand do not depend on reaching it.
    fn ask_once(&self, count: Option<u32>) -> Result<(Site, Waiting), Failure> {
        let (mut site, connection) = self.membership.open()?;
        site.work_by_hand(count)?;
        let has_joined = site.status().site.is_some();
        let is_familiar = site.knows_organiser(&connection)?;
        if !has_joined {
            announce_privacy(&site);
        } else if is_familiar {
            site.remember(&connection)?;
        }
        let found = visit(contact(site, connection))?;
        let mut site = self.membership.identity.state.open(Settings::default())?;
        let held = site.status().tasks.len();
        match found {
            Ok(Contact::Offered(assignment)) => site.take(assignment)?,
            Ok(Contact::OfferedBatch(batch)) => site.take(batch)?,
            Ok(Contact::Waiting { round, missing_sites }) => {
                return Ok((site, Some((round, missing_sites))));
            }
            Ok(_) => return Ok((site, None)),
            Err(error @ AgentError::Unreachable(_)) if !is_familiar => return Err(error.into()),
            Err(AgentError::Unreachable(_)) if held == 0 && site.status().answer.is_some() => {}
            Err(AgentError::Unreachable(cause))
                if has_joined && (self.wait || !site.tasks()?.is_empty()) =>
            {
                tracing::warn!("no answer from the coordinator at {cause}");
                return Ok((site, None));
            }
            Err(error @ (AgentError::Changed(_) | AgentError::Refused(_)))
                if !site.wants_points() =>
            {
                tracing::warn!("{error}")
            }
            Err(error) => return Err(error.into()),
        }
        if site.status().tasks.len() > held && site.wants_points() {
            drop(site);
            return self.ask_once(None);
        }
        Ok((site, None))
    }
}

fn no_point(site: &Site, waiting: Waiting) -> Result<(Value, String), Failure> {
    let (mut json, mut text) = (json!({ "status": "waiting" }), String::from("No point yet"));
    if let Some((round, missing_sites)) = waiting {
        (json["round"], json["missing_sites"]) = (round.into(), missing_sites.into());
        let is_last = round > site.brief()?.rounds;
        let stage = if is_last { "the answer".into() } else { format!("round {round}") };
        text += &format!(": {stage} is waiting for {missing_sites} more site(s)");
    }
    text += ". Ask again later.";
    if site.progress().budget_spent {
        text =
            "This site's budget is spent, so it gets no more points. Each round still waits for \
                its model: `ask` once a round to send it, or `leave`."
                .into();
    }
    Ok((json, text))
}

fn why_fewer(site: &Site, tasks: &[Task], waiting: Waiting) -> String {
    let reason = match waiting {
        _ if tasks.iter().all(|task| task.round.is_none()) && site.is_warming_up() => {
            "the study's `warmup` leaves no more".into()
        }
        Some((round, _)) if site.wants_points() => format!("the rest will come with round {round}"),
        _ => "the study, or this site's budget, has no more for now".into(),
    };
    format!("\nThat is fewer than --count: {reason}.")
}

/// Whether a file is a sheet whose results are all stored.
fn is_told(site: &Site, bytes: &[u8]) -> Result<bool, Failure> {
    let space = site.record_space()?;
    let outcomes: Vec<String> = site.brief()?.outcomes.iter().map(|at| at.name.clone()).collect();
    let is_told_with = |decimal: Option<Decimal>| {
        let options = Options { decimal, outcomes: outcomes.clone(), ..Options::default() };
        let rows = table::plate(bytes, space, &options, |id| site.look_up(id)).ok()?.all().ok()?;
        let review = site.review(rows).ok()?;
        Some(review.rows.iter().all(|(_, effect)| matches!(effect, Effect::Nothing(_))))
    };
    let marks = [None, Some(Decimal::Point), Some(Decimal::Comma)];
    Ok(marks.into_iter().any(|mark| is_told_with(mark) == Some(true)))
}

fn write_sheet(
    site: &Site,
    tasks: &[Task],
    path: &Path,
    format: SheetFormat,
) -> Result<String, Failure> {
    let (sheet, name) = (site.sheet(tasks, format)?, path.display());
    let old = path.exists().then(|| read_input(path)).transpose()?;
    let mut aside = String::new();
    if let Some(old) = old.filter(|old| !old.is_empty() && *old != sheet) {
        if !is_told(site, &old)? {
            let remedy = "give it to `tell --from` first, or choose another name";
            return Err(Failure::in_file(
                path,
                format!("it may hold results that are not stored; {remedy}"),
            ));
        }
        // It may still hold a lab's notes.
        let kept = unused_name(path);
        std::fs::rename(path, &kept).map_err(|error| Failure::in_file(path, error))?;
        aside = format!("\nThe file that was there is now {}.", kept.display());
    }
    write_private(path, &sheet).map_err(Failure::bad_input)?;
    let (stage, count, checks) = (stage(tasks), tasks.len(), checks_text(site, tasks));
    let columns = site.brief()?.outcome_names().join("`, `");
    Ok(format!(
        "{stage}. Wrote {count} point(s) to {name}. Fill in `{columns}`, then `tell --from` it.{checks}{aside}"
    ))
}

/// `plate.old-1.csv` for `plate.csv`, or the next number that is free.
fn unused_name(path: &Path) -> PathBuf {
    let ending = path.extension().unwrap_or_default().to_string_lossy();
    let mut names = (1..).map(|number: u64| path.with_extension(format!("old-{number}.{ending}")));
    names.find(|name| !name.exists()).expect("a folder has fewer files than there are numbers")
}
