//! From what a user wants compared to the arms, the problem and the runs.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::builder::PossibleValuesParser;
use cokg_agent::NoiseFlags;
use cokg_common::space::distinct;
use cokg_common::study::{CandidateRule, Goal, Named, NamedOutcome, Objectives, Strategy};
use cokg_common::table::{self, Guess, Measured};
use cokg_common::wording::{
    FIRST_SEED, GOAL, NOISE, NOISY_SITE, OFFSETS, SEEDS, SITE_COLUMN, STRATEGIES, STUDY,
};
use cokg_host::console::Progress;
use cokg_host::input::{TableFile, TableFlags};
use cokg_host::program::Failure;
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use super::{Arm, Comparison, Conditions, Problem};
use crate::problems::Function;
use crate::{Study, scaffold};

const SHARED_DATA: &str = "shared-data";

/// What is compared unless the user says, with commas between the names.
pub const DEFAULT_STRATEGIES: &str = "independent,co-kg,fused,shared-data";
/// How many runs each has unless the user says.
pub const DEFAULT_SEEDS: u64 = 20;
const MAX_SEEDS: u64 = 100_000;
/// A site that has less than this share of a table's designs is worth a warning. A few are often missing.
const FULL_SHARE: f64 = 0.9;

/// A value for a top-level key of the study file.
#[derive(Clone)]
pub struct Setting {
    /// The key.
    pub key: String,
    /// Its value.
    pub value: toml::Value,
    /// What an arm with this setting is called.
    pub label: String,
}

/// What is optimised.
pub enum Subject {
    /// A built-in function.
    Function(&'static Function),
    /// The designs in a table of measured results.
    Table(TableFile),
    /// The user's own.
    Objective(Problem),
}

/// Where the study comes from.
pub enum StudySource {
    /// A study file.
    File(PathBuf),
    /// The keys of one.
    Keys(toml::Table),
    /// A built-in function's own, or a guess from a table with this goal or these outcomes.
    Subject(Option<Goal>, Vec<NamedOutcome>),
}

/// The flags that say what is compared, and under which conditions.
#[derive(clap::Args)]
pub struct Experiment {
    /// What to compare; shared-data is the baseline that pools raw records
    #[arg(long, value_delimiter = ',', default_value = DEFAULT_STRATEGIES, value_name = "NAMES",
          value_parser = PossibleValuesParser::new(strategy_names()))]
    pub strategies: Vec<String>,
    /// Set a key of the study file, as in rounds=10 or 'candidates={grid=20}'; can be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    pub set: Vec<Setting>,
    /// Run each strategy once more for each of these settings
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    pub vary: Vec<Setting>,
    /// Runs of each
    #[arg(long, default_value_t = DEFAULT_SEEDS, value_name = "COUNT")]
    pub seeds: u64,
    /// The seed of the first run
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub first_seed: u32,
    /// The variance of noise added to each reading [default: a built-in function's own, else 0]
    #[arg(long, value_name = "VARIANCE")]
    pub noise: Option<f64>,
    /// Give sites constant offsets, with this many times the objective's standard deviation
    #[arg(long, default_value = "0", value_name = "FACTOR")]
    pub offsets: f64,
    /// Multiply the standard deviation of the first site's noise
    #[arg(long, default_value = "1", value_name = "FACTOR")]
    pub noisy_site: f64,
    /// Give each site the rows of a table that have another value in this column, such as a substrate
    #[arg(long, value_name = "NAME")]
    pub site_column: Option<String>,
    /// That of every site.
    #[command(flatten)]
    pub privacy: NoiseFlags,
    /// How a table of designs is read.
    #[command(flatten)]
    pub reading: TableFlags,
}

fn setting(text: &str) -> Result<Setting, &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    let value = value.trim().parse().unwrap_or_else(|_| value.trim().into());
    Ok(Setting { key: key.trim().into(), value, label: text.into() })
}

fn strategy_names() -> impl Iterator<Item = &'static str> {
    Strategy::NAMES.iter().map(|(name, _)| *name).chain([SHARED_DATA])
}

impl Experiment {
    /// What is wrong with the options for this subject, if anything.
    fn fault(&self, subject: &Subject) -> Option<String> {
        let is_known = |name: &&String| strategy_names().any(|known| known == *name);
        if let Some(name) = self.strategies.iter().find(|name| !is_known(name)) {
            let names = Vec::from_iter(strategy_names()).join(", ");
            return Some(format!("{STRATEGIES} takes {names}, and not `{name}`"));
        }
        if !(1..=MAX_SEEDS).contains(&self.seeds) {
            return Some(format!("{SEEDS} must be from 1 to {MAX_SEEDS}"));
        }
        if self.site_column.is_some() && !matches!(subject, Subject::Table(_)) {
            return Some(format!("{SITE_COLUMN} needs a table; leave it out"));
        }
        let noise = self.noise.unwrap_or(0.0);
        for (option, size) in
            [(NOISE, noise), (OFFSETS, self.offsets), (NOISY_SITE, self.noisy_site)]
        {
            if !(0.0..=1e50).contains(&size) {
                return Some(format!("{option} must be a number from 0 to 1e50"));
            }
        }
        self.set.iter().chain(&self.vary).find_map(|Setting { key, .. }| {
            let why = match key.as_str() {
                "strategy" | "seed" | "goal" | "outcome" | "parameter" | "constraint" => {
                    format!("it is fixed by {STRATEGIES}, {FIRST_SEED} or the problem")
                }
                "quorum" | "grace" | "deadline" => "simulated sites are never late".into(),
                "candidates" if matches!(subject, Subject::Table(_)) => {
                    "a table's designs are the candidates".into()
                }
                _ => return None,
            };
            Some(format!("leave the key `{key}` out: {why}"))
        })
    }

    /// Checks the input, and gives what [`Self::compare`] runs until `stop` is cancelled.
    pub fn prepare(
        &self,
        subject: Subject,
        source: &StudySource,
        stop: CancellationToken,
    ) -> Result<(Vec<Arm>, Problem), Failure> {
        if let Some(fault) = self.fault(&subject) {
            return Err(Failure::bad_input(fault));
        }
        let (text, guess) = match source {
            StudySource::Subject(goal, outcomes) => self.study_of(&subject, *goal, outcomes)?,
            _ => Default::default(),
        };
        let mut arms = self.arms(|keys| match source {
            StudySource::File(path) => {
                Study::load_with(path, keys).map_err(|error| Failure::in_file(path, error))
            }
            StudySource::Keys(own) => {
                let all = own.clone().into_iter().chain(keys.clone()).collect();
                Ok(Study::parse_with("", &all)?)
            }
            StudySource::Subject(..) => Ok(Study::parse_with(&text, keys)?),
        })?;
        let problem = match subject {
            Subject::Function(function) => Problem::built_in(function),
            Subject::Table(TableFile { path, bytes }) => self
                .measured(&bytes, guess, &mut arms)
                .map_err(|why| Failure::in_file(&path, why))?,
            Subject::Objective(problem) => problem,
        };
        let mut problem = self.noise.into_iter().fold(problem, Problem::with_noise);
        problem.stop = stop;
        Ok((arms, problem.expecting(self.privacy.ranges()?)))
    }

    /// How the table is read. The column of sites is neither a parameter nor a result.
    fn table_options(&self, outcomes: &[NamedOutcome]) -> table::Options {
        let mut options = self.reading.options(outcomes);
        options.ignore.extend(self.site_column.clone());
        options
    }

    /// The text of a subject's own study file, and any guess at a table's columns that it rests on.
    fn study_of(
        &self,
        subject: &Subject,
        goal: Option<Goal>,
        outcomes: &[NamedOutcome],
    ) -> Result<(String, Option<Guess>), Failure> {
        let TableFile { path, bytes } = match subject {
            Subject::Function(function) => return Ok((function.study_file(), None)),
            Subject::Table(table) => table,
            Subject::Objective(_) => {
                return Err(Failure::bad_input(format!("an objective needs {STUDY}")));
            }
        };
        let guess = table::guess(bytes, &self.table_options(outcomes));
        let guess = guess.map_err(|error| Failure::in_file(path, error))?;
        guess.notes.iter().for_each(|note| tracing::info!("{note}"));
        let goal = goal.or(outcomes.first().map(NamedOutcome::direction));
        let goal = goal.ok_or(Failure::bad_input(format!(
            "say which way is better, with {GOAL} or {STUDY}"
        )))?;
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        Ok((scaffold::study_file(&name, goal, outcomes, Some(&guess.sections)), Some(guess)))
    }

    fn arms(
        &self,
        study: impl Fn(&toml::Table) -> Result<Study, Failure>,
    ) -> Result<Vec<Arm>, Failure> {
        let variants: Vec<Option<&Setting>> =
            if self.vary.is_empty() { vec![None] } else { self.vary.iter().map(Some).collect() };
        let mut arms = Vec::new();
        for (strategy, variant) in
            self.strategies.iter().flat_map(|s| variants.iter().map(move |v| (s, *v)))
        {
            let shares_data = strategy == SHARED_DATA;
            let mut keys: toml::Table = self
                .set
                .iter()
                .chain(variant)
                .map(|at| (at.key.clone(), at.value.clone()))
                .collect();
            keys.insert(
                "strategy".into(),
                if shares_data { Strategy::CoKg.name() } else { strategy }.into(),
            );
            let label = variant.map_or(strategy.clone(), |at| format!("{strategy}, {}", at.label));
            arms.push(Arm { label, study: study(&keys)?, shares_data });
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
            (self.table_options(&brief.outcomes), guess.as_ref().map(|guess| &guess.notes));
        if let Some(guess) = guess.as_ref().filter(|_| brief.outcomes.is_empty()) {
            options.result_column = guess.results.first().cloned();
        }
        let label = self.site_column.as_deref();
        let rows = table::labelled_measurements(table, &brief.space, &options, label)?;
        for note in rows.notes.iter().filter(|note| told.is_none_or(|told| !told.contains(note))) {
            tracing::info!("{note}");
        }
        let rows = rows.all()?;
        let designs = rows.iter().map(|(_, (point, _))| point.clone()).collect();
        let space = brief.space.clone().with_designs(designs)?;
        let mut tasks: BTreeMap<String, Vec<Measured>> = BTreeMap::new();
        rows.into_iter().for_each(|(task, row)| tasks.entry(task).or_default().push(row));
        for (task, rows) in &tasks {
            let (own, all) =
                (distinct(rows.iter().map(|row| row.0.clone())).len(), space.designs().len());
            if (own as f64) < FULL_SHARE * all as f64 {
                let task = task.escape_debug();
                tracing::warn!(
                    "`{task}` has results for only {own} of the {all} designs, and a site with it \
                     fails at the rest. Check its spelling"
                );
            }
        }
        for Arm { study, .. } in arms {
            (study.brief.space, study.candidates) = (space.clone(), CandidateRule::Table);
            let Some(name) = label else { continue };
            if tasks.len() < study.agents.max(2) {
                let (values, sites) = (tasks.len(), study.agents);
                return Err(format!(
                    "the column `{name}` has {values} different value(s), and the study has {sites} \
                     site(s). It needs two or more, and one for each site; set `agents` to fit"
                )
                .into());
            }
            // A site that works alone has no reason to keep away from the other sites' points.
            if study.strategy == Strategy::Independent {
                study.objectives = Some(Objectives::Related);
            }
        }
        Ok(Problem::with_tasks(
            tasks.into_iter().map(|(task, rows)| (task, Problem::measured(&rows))),
        ))
    }

    /// Runs every arm with every seed.
    pub fn compare(&self, arms: &[Arm], problem: &Problem) -> Result<Comparison, Failure> {
        let mut conditions = Conditions::default();
        (conditions.offsets, conditions.first_site_noise) = (self.offsets, self.noisy_site);
        conditions.privacy = self.privacy.privacy()?.unwrap_or_default();
        let (total, finished) = (self.seeds * arms.len() as u64, AtomicU64::new(0));
        let (progress, first_seed) = (Progress::start(total, "runs"), u64::from(self.first_seed));
        let run = |arm: &Arm, seed: u64| {
            let scores = arm.run(problem, conditions, seed)?;
            let done = finished.fetch_add(1, Ordering::Relaxed) + 1;
            progress.show(done, format!("run {done} of {total}: {}, seed {seed}", arm.label));
            Ok(scores)
        };
        let runs_of = |arm: &Arm| {
            let runs =
                (first_seed..first_seed + self.seeds).into_par_iter().map(|seed| run(arm, seed));
            Ok((arm.label.clone(), runs.collect::<Result<_, crate::Error>>()?))
        };
        let results = arms.par_iter().map(runs_of).collect::<Result<_, crate::Error>>()?;
        let brief = &arms[0].study.brief;
        Ok(Comparison::new(brief, problem, first_seed, results))
    }
}
