//! `init` and `check`.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use crate::{Study, scaffold};
use clap::Args;
use cokg_common::study::{Goal, MAX_BATCH, MAX_RECORDS, Named, NamedOutcome};
use cokg_common::table;
use cokg_common::text::rounded;
use cokg_common::wire::{check_size, report_bytes};
use cokg_host::console;
use cokg_host::input::{TableFlags, load_study, read_input};
use cokg_host::program::Failure;
use serde_json::json;

pub fn goal(word: &str) -> Result<Goal, &'static str> {
    Goal::from_name(word).ok_or("give minimize or maximize")
}

#[derive(Args)]
pub struct Init {
    /// The file to write; it must not exist
    #[arg(default_value = "study.toml")]
    file: PathBuf,
    /// Guess the parameters from this CSV, TSV or xlsx file of past results
    #[arg(long, value_name = "TABLE")]
    from: Option<PathBuf>,
    /// minimize or maximize
    #[arg(long, default_value = "minimize", value_parser = goal)]
    goal: Goal,
    /// A named outcome in place of --goal, as in yield:maximize, purity:at_least=95 or ph:target=7.4;
    /// can be repeated
    #[arg(long = "outcome", value_name = "NAME:WANTED", conflicts_with_all = ["goal", "result_column"], value_parser = super::outcomes::outcome)]
    outcomes: Vec<NamedOutcome>,
    #[command(flatten)]
    table: TableFlags,
}

impl Init {
    pub fn execute(self) -> Result<(), Failure> {
        let name = self
            .from
            .as_ref()
            .unwrap_or(&self.file)
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy();
        let mut text = scaffold::study_file(&name, self.goal, &self.outcomes, None);
        let mut words = match self.outcomes.len() {
            0 => format!("Wrote {}, with the goal \"{}\".", self.file.display(), self.goal.name()),
            count => format!("Wrote {}, with {count} outcome(s).", self.file.display()),
        };
        if let Some(path) = &self.from {
            let guess = table::guess(&read_input(path)?, &self.table.options(&self.outcomes))
                .map_err(|error| Failure::in_file(path, error))?;
            text = scaffold::study_file(&name, self.goal, &self.outcomes, Some(&guess.sections));
            if let [result] = &guess.results[..] {
                words += &format!(" The column `{result}` was taken for the results.");
            }
            words.extend(guess.notes.iter().map(|note| format!("\n  {note}")));
            words += "\nIf that is wrong, edit the file, or use --result-column and --ignore. For several results, use --outcome.";
            words +=
                "\nIts bounds and choices come from your records, and every site will see them.";
        }
        let written = std::fs::File::create_new(&self.file)
            .and_then(|mut file| file.write_all(text.as_bytes()));
        written.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => {
                Failure::in_file(&self.file, "it exists already; name another file")
            }
            _ => Failure::in_file(&self.file, error),
        })?;
        if let Err(error) = text.parse::<Study>() {
            tracing::warn!("the guess needs mending: {error}");
        }
        Ok(console::print(format!(
            "{words}\nEdit it, then run: cokg check {}",
            self.file.display()
        ))?)
    }
}

#[derive(Args)]
pub struct Check {
    /// The study file
    study: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn execute(self) -> Result<(), Failure> {
        let study = load_study(&self.study)?;
        check_size(&study.brief).map_err(|error| Failure::in_file(&self.study, error))?;
        let (brief, candidates, sites) = (&study.brief, study.most_candidates(), study.agents);
        let (warmup, rounds, axes) =
            (brief.warmup as usize, brief.rounds as usize, brief.space.dimensions());
        let batch = brief.batch as usize;
        // A round deals its points out evenly, as far as they go.
        let dealt = batch.min(MAX_BATCH.div_ceil(sites));
        let each = (warmup + dealt * rounds).min(MAX_RECORDS);
        let total = (warmup * sites + (batch * sites).min(MAX_BATCH) * rounds).min(each * sites);
        let warnings = beyond_limits(&study, dealt);
        let outcomes = brief.directions().len();
        let reports = (0..=rounds)
            .map(|done| outcomes * report_bytes(candidates, warmup + dealt * done, axes));
        let (largest, upload) = (reports.clone().max().unwrap_or(0), reports.sum::<usize>());
        let download = 8 * candidates * axes * (rounds + 1);
        let mut terms = study.terms();
        terms.insert("batch".into(), batch.to_string());
        terms.insert("replicates".into(), study.replicates.to_string());
        if self.json {
            return Ok(console::print(json!({
                "settings": terms,
                "candidates": candidates,
                "evaluations": total,
                "evaluations_per_site": each,
                "largest_report_bytes": largest,
                "upload_bytes_per_site": upload,
                "download_bytes_per_site": download,
                "warnings": warnings,
            }))?);
        }
        let size = |bytes: usize| match bytes as f64 {
            bytes @ ..1e6 => format!("{} kB", rounded(bytes / 1e3, 2)),
            bytes => format!("{} MB", rounded(bytes / 1e6, 2)),
        };
        let (space, strategy) = (&brief.space, study.strategy.name());
        let mut lines = vec![format!(
            "{} is valid: {}, by {strategy} on {candidates} candidates",
            brief.name,
            brief.goal_in_words()
        )];
        lines
            .extend(space.parameters().iter().map(|p| format!("  {}: {}", p.name(), p.describe())));
        lines.extend(space.constraints_in_words().iter().map(|words| format!("  where {words}")));
        lines.push(format!(
            "Evaluations: {total}, {} {sites} sites × ({warmup} warm-up + {rounds} rounds{}).",
            if warnings.is_empty() { "as" } else { "which is fewer than" },
            if batch > 1 { format!(" × {batch} points") } else { String::new() },
        ));
        let (upload, largest, download) = (size(upload), size(largest), size(download));
        lines.push(format!(
            "Each site sends up to {upload} ({largest} in a round), and receives {download}."
        ));
        lines.extend(warnings.iter().map(|warning| format!("Warning: {warning}")));
        Ok(console::print(lines.join("\n"))?)
    }
}

/// The limits that keep a study from making all the evaluations that it asks for. `dealt` is the most
/// points that a site gets in a round.
fn beyond_limits(study: &Study, dealt: usize) -> Vec<String> {
    let (brief, mut warnings) = (&study.brief, Vec::new());
    if study.agents * brief.batch as usize > MAX_BATCH {
        warnings.push(format!(
            "A round gives out at most {MAX_BATCH} points in all, so a site gets up to {dealt}. \
             Lower `batch` or `agents`."
        ));
    }
    let room = MAX_RECORDS.saturating_sub(brief.warmup as usize);
    if dealt * brief.rounds as usize > room {
        warnings.push(format!(
            "A site holds at most {MAX_RECORDS} records, so sites are full after {} rounds, and the \
             study stops there. Lower `batch`, `rounds` or `warmup`.",
            room.div_ceil(dealt)
        ));
    }
    warnings
}
