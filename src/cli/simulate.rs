//! `simulate`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clap::builder::PossibleValuesParser;
use cokg_agent::parse_timeout;
use cokg_common::study::{Goal, NamedOutcome};
use cokg_host::console;
use cokg_host::input::TableFile;
use cokg_host::program::{Failure, run_until_stopped};
use cokg_host::state::file_error;
use tokio_util::sync::CancellationToken;

use crate::Command;
use crate::problems::{FUNCTIONS, Function};
use crate::simulation::{Comparison, Experiment, Problem, StudySource, Subject};

#[derive(Args)]
#[command(group(clap::ArgGroup::new("problem").required(true)))]
pub struct Simulate {
    /// Optimise a built-in function
    #[arg(long, group = "problem", conflicts_with = "study", value_name = "NAME",
          value_parser = PossibleValuesParser::new(FUNCTIONS.iter().map(|function| function.name)))]
    function: Option<String>,
    /// Optimise over the designs in a table of measured results; needs --goal, --outcome or --study
    #[arg(long, group = "problem", value_name = "FILE")]
    table: Option<PathBuf>,
    /// Optimise a program, as in `cokg run`; needs --study
    #[arg(last = true, group = "problem", requires = "study", value_name = "COMMAND")]
    command: Vec<String>,
    /// The study file, for a program or a table
    #[arg(long, value_name = "STUDY")]
    study: Option<PathBuf>,
    /// minimize or maximize, for a table
    #[arg(long, conflicts_with_all = ["study", "function"], value_parser = super::study::goal)]
    goal: Option<Goal>,
    /// In place of --goal, a column of the table as a named outcome, as in yield:maximize or
    /// purity:at_least=95; can be repeated
    #[arg(long = "outcome", value_name = "NAME:WANTED", conflicts_with_all = ["study", "function", "goal", "result_column"], value_parser = super::outcomes::outcome)]
    outcomes: Vec<NamedOutcome>,
    /// Write summary.txt, runs.csv and regret.svg into this folder
    #[arg(long, default_value = "simulation", value_name = "DIR")]
    out: PathBuf,
    /// Print one JSON object in place of the table
    #[arg(long)]
    json: bool,
    /// Keep a deterministic program's results in this file, and run it once per point
    #[arg(long, value_name = "FILE", conflicts_with_all = ["function", "table"])]
    cache: Option<PathBuf>,
    /// Count a program's evaluation as failed after this long
    #[arg(long, value_name = "TIME", conflicts_with_all = ["function", "table"], value_parser = parse_timeout)]
    timeout: Option<Duration>,
    #[command(flatten)]
    experiment: Experiment,
}

impl Simulate {
    pub fn execute(self) -> Result<(), Failure> {
        let stop = CancellationToken::new();
        let subject = match (self.function.as_deref().and_then(Function::named), &self.table) {
            (Some(function), _) => Subject::Function(function),
            (_, Some(path)) => Subject::Table(TableFile::read(path)?),
            _ => Subject::Objective(Problem::objective(
                Command::new(self.command.clone(), self.timeout),
                self.cache.as_deref(),
            )?),
        };
        let study = match &self.study {
            Some(path) => StudySource::File(path.clone()),
            None => StudySource::Subject(self.goal, self.outcomes.clone()),
        };
        let (arms, problem) = self.experiment.prepare(subject, &study, stop.clone())?;
        std::fs::create_dir_all(&self.out).map_err(|error| Failure::in_file(&self.out, error))?;
        // The runs block, so they get a thread while this one listens for Ctrl-C.
        run_until_stopped(async |signal| {
            let mut runs = tokio::task::spawn_blocking(move || {
                self.write(&self.experiment.compare(&arms, &problem)?)
            });
            let ended = signal.run_until_cancelled(&mut runs).await;
            stop.cancel();
            ended
                .ok_or(Failure::other("stopped before the simulation was done"))?
                .map_err(Failure::other)?
        })
    }

    fn write(&self, comparison: &Comparison) -> Result<(), Failure> {
        let table = comparison.table();
        console::print(if self.json { comparison.json().to_string() } else { table.clone() })?;
        let mut csv = Vec::new();
        comparison.write_csv(&mut csv)?;
        for (name, bytes) in [
            ("summary.txt", (table + "\n").into()),
            ("runs.csv", csv),
            ("regret.svg", comparison.svg().into()),
        ] {
            let path: &Path = &self.out.join(name);
            std::fs::write(path, bytes).map_err(file_error(path))?;
        }
        tracing::info!("wrote summary.txt, runs.csv and regret.svg in {}", self.out.display());
        Ok(())
    }
}
