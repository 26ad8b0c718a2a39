//! `simulate`.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use clap::Args;
use clap::builder::PossibleValuesParser;
use cokg::problems::{FUNCTIONS, Function};
use cokg::simulation::{Arm, Comparison, Conditions, Problem};
use cokg::{Command, Study, scaffold};
use cokg_agent::{NoiseFlags, parse_timeout};
use cokg_common::study::{CandidateRule, Goal, Named, NamedOutcome, Strategy};
use cokg_common::table::{self, Guess};
use cokg_host::console::{self, Progress};
use cokg_host::input::{TableFlags, read_input};
use cokg_host::program::{Failure, run_until_stopped};
use cokg_host::state::file_error;
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

const SHARED_DATA: &str = "shared-data";

/// A top-level key of the study file, its value, and the two as typed.
type Setting = (String, toml::Value, String);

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
    /// What to compare; shared-data is the baseline that pools raw records
    #[arg(long, value_delimiter = ',', default_value = "independent,co-kg,fused,shared-data", value_name = "NAMES",
          value_parser = PossibleValuesParser::new(Strategy::NAMES.iter().map(|(name, _)| *name).chain([SHARED_DATA])))]
    strategies: Vec<String>,
    /// Set a key of the study file, as in rounds=10 or 'candidates={grid=20}'; can be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    set: Vec<Setting>,
    /// Run each strategy once more for each of these settings
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    vary: Vec<Setting>,
    /// Runs of each
    #[arg(long, default_value_t = 20, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..=100_000))]
    seeds: u64,
    /// The seed of the first run
    #[arg(long, default_value_t = 1, value_name = "N")]
    first_seed: u32,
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
    /// The variance of noise added to each reading [default: a built-in function's own, else 0]
    #[arg(long, value_name = "VARIANCE", value_parser = size)]
    noise: Option<f64>,
    /// Give sites constant offsets, with this many times the objective's standard deviation
    #[arg(long, default_value = "0", value_name = "FACTOR", value_parser = size)]
    offsets: f64,
    /// Multiply the standard deviation of the first site's noise
    #[arg(long, default_value = "1", value_name = "FACTOR", value_parser = size)]
    noisy_site: f64,
    #[command(flatten)]
    privacy: NoiseFlags,
    #[command(flatten)]
    reading: TableFlags,
}

fn size(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|size| (0.0..=1e50).contains(size)).ok_or("give a number, 0 or more")
}

fn setting(text: &str) -> Result<Setting, &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    if ["strategy", "seed", "goal", "outcome", "parameter", "constraint"].contains(&key.trim()) {
        return Err("this key is fixed by --strategies, --first-seed or the problem");
    }
    if ["quorum", "grace", "deadline"].contains(&key.trim()) {
        return Err("simulated sites are never late, so this key would change nothing");
    }
    Ok((
        key.trim().into(),
        value.trim().parse().unwrap_or_else(|_| value.trim().into()),
        text.into(),
    ))
}

impl Simulate {
    pub fn execute(self) -> Result<(), Failure> {
        let table = self.table.as_deref().map(read_input).transpose()?;
        if table.is_some() && self.set.iter().chain(&self.vary).any(|(key, ..)| key == "candidates")
        {
            return Err(Failure::bad_input(
                "a table's designs are the candidates; leave that key out",
            ));
        }
        let guess = self.guess(table.as_deref())?;
        let mut arms = self.arms(guess.as_ref())?;
        let stop = CancellationToken::new();
        let problem = match (
            self.function.as_deref().and_then(Function::named),
            self.table.as_ref().zip(table),
        ) {
            (Some(function), _) => Problem::built_in(function),
            (_, Some((path, table))) => self
                .measured(&table, guess, &mut arms)
                .map_err(|why| Failure::in_file(path, why))?,
            _ => Problem::command(
                Command::new(self.command.clone(), self.timeout),
                self.cache.as_deref(),
                stop.clone(),
            )?,
        };
        let problem = self.noise.into_iter().fold(problem, Problem::with_noise);
        let problem = problem.expecting(self.privacy.ranges()?);
        std::fs::create_dir_all(&self.out).map_err(|error| Failure::in_file(&self.out, error))?;
        // The runs block, so they get a thread while this one listens for Ctrl-C.
        run_until_stopped(async |signal| {
            let work = stop.clone();
            let mut runs = tokio::task::spawn_blocking(move || {
                self.write(&self.compare(&arms, &problem, &work)?)
            });
            let ended = signal.run_until_cancelled(&mut runs).await;
            stop.cancel();
            ended
                .ok_or(Failure::other("stopped before the simulation was done"))?
                .map_err(Failure::other)?
        })
    }

    /// What a table's columns are, unless a study file says.
    fn guess(&self, table: Option<&[u8]>) -> Result<Option<Guess>, Failure> {
        let Some((path, table)) = self.table.as_ref().zip(table).filter(|_| self.study.is_none())
        else {
            return Ok(None);
        };
        let guess = table::guess(table, &self.reading.options(&self.outcomes));
        let guess = guess.map_err(|error| Failure::in_file(path, error))?;
        guess.notes.iter().for_each(|note| tracing::info!("{note}"));
        Ok(Some(guess))
    }

    /// The study with some keys replaced, from whichever source there is.
    fn study(&self, guess: Option<&Guess>, keys: &toml::Table) -> Result<Study, Failure> {
        let text = match (
            &self.study,
            self.function.as_deref().and_then(Function::named),
            self.table.as_ref().zip(guess),
        ) {
            (Some(path), ..) => {
                return Study::load_with(path, keys).map_err(|error| Failure::in_file(path, error));
            }
            (_, Some(function), _) => function.study_file(),
            (.., table) => {
                let goal = self.goal.or(self.outcomes.first().map(NamedOutcome::direction));
                let missing =
                    || Failure::bad_input("say which way is better, with --goal or --study");
                let ((path, guess), goal) = table.zip(goal).ok_or_else(missing)?;
                scaffold::study_file(
                    &path.file_stem().unwrap_or_default().to_string_lossy(),
                    goal,
                    &self.outcomes,
                    Some(&guess.sections),
                )
            }
        };
        Ok(Study::parse_with(&text, keys)?)
    }

    fn arms(&self, guess: Option<&Guess>) -> Result<Vec<Arm>, Failure> {
        let variants: Vec<Option<&Setting>> =
            if self.vary.is_empty() { vec![None] } else { self.vary.iter().map(Some).collect() };
        let mut arms = Vec::new();
        for (strategy, variant) in
            self.strategies.iter().flat_map(|s| variants.iter().map(move |v| (s, *v)))
        {
            let shares_data = strategy == SHARED_DATA;
            let mut keys: toml::Table =
                self.set.iter().chain(variant).map(|(k, v, _)| (k.clone(), v.clone())).collect();
            keys.insert(
                "strategy".into(),
                if shares_data { Strategy::CoKg.name() } else { strategy }.into(),
            );
            let label =
                variant.map_or(strategy.clone(), |(.., typed)| format!("{strategy}, {typed}"));
            arms.push(Arm { label, study: self.study(guess, &keys)?, shares_data });
        }
        Ok(arms)
    }

    /// Narrows every arm to the table's designs.
    fn measured(
        &self,
        table: &[u8],
        guess: Option<Guess>,
        arms: &mut [Arm],
    ) -> Result<Problem, Box<dyn std::error::Error>> {
        let brief = &arms[0].study.brief;
        let (mut options, told) =
            (self.reading.options(&brief.outcomes), guess.as_ref().map(|guess| &guess.notes));
        if let Some(guess) = guess.as_ref().filter(|_| brief.outcomes.is_empty()) {
            options.result_column = guess.results.first().cloned();
        }
        let (rows, _) = table::measurements(table, &brief.space, &options)?;
        for note in rows.notes.iter().filter(|note| told.is_none_or(|told| !told.contains(note))) {
            tracing::info!("{note}");
        }
        let rows = rows.all()?;
        let problem = Problem::measured(&rows);
        let space =
            brief.space.clone().with_designs(rows.into_iter().map(|(point, _)| point).collect())?;
        for arm in arms {
            (arm.study.brief.space, arm.study.candidates) = (space.clone(), CandidateRule::Table);
        }
        Ok(problem)
    }

    fn compare(
        &self,
        arms: &[Arm],
        problem: &Problem,
        stop: &CancellationToken,
    ) -> Result<Comparison, Failure> {
        let mut conditions = Conditions::default();
        (conditions.offsets, conditions.first_site_noise) = (self.offsets, self.noisy_site);
        conditions.privacy = self.privacy.privacy()?.unwrap_or_default();
        let (total, finished) = (self.seeds * arms.len() as u64, AtomicU64::new(0));
        let (progress, first_seed) = (Progress::start(total, "runs"), u64::from(self.first_seed));
        let run = |arm: &Arm, seed: u64| {
            if stop.is_cancelled() {
                return Err(cokg_agent::AgentError::Stopped.into());
            }
            let scores = arm.run(problem, conditions, seed);
            let done = finished.fetch_add(1, Ordering::Relaxed) + 1;
            progress.show(done, format!("run {done} of {total}: {}, seed {seed}", arm.label));
            scores
        };
        let runs_of = |arm: &Arm| {
            let runs =
                (first_seed..first_seed + self.seeds).into_par_iter().map(|seed| run(arm, seed));
            Ok((arm.label.clone(), runs.collect::<Result<_, cokg::Error>>()?))
        };
        let results = arms.par_iter().map(runs_of).collect::<Result<_, cokg::Error>>()?;
        let brief = &arms[0].study.brief;
        Ok(Comparison::new(brief, problem, first_seed, results))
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
