//! `demo` and `run`.

use std::path::PathBuf;
use std::time::Duration;

use crate::problems::Function;
use crate::{Answer, Command, Local, Objective, Study, Values};
use clap::Args;
use cokg_agent::LastingPrivacy;
use cokg_agent::cli::TableReading;
use cokg_common::protocol::SiteName;
use cokg_common::random::generator;
use cokg_common::text::rounded;
use cokg_host::console;
use cokg_host::input::{TableFile, load_study};
use cokg_host::program::{Failure, run_until_stopped};
use cokg_server::page::PageFlags;
use rand::RngExt;
use serde_json::json;

#[derive(Args)]
struct Common {
    /// Use this seed in place of the study's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Print the answer as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    page: PageFlags,
    #[command(flatten)]
    privacy: LastingPrivacy,
}

impl Common {
    fn seeded(&self, mut study: Study) -> Study {
        study.seed = self.seed.unwrap_or(study.seed);
        study
    }

    fn run<O: Objective>(
        &self,
        local: Local,
        objective: impl Fn(&SiteName) -> O,
        words: impl FnOnce(&Answer) -> String,
    ) -> Result<(), Failure> {
        let local = local.sites(self.privacy.settings()?);
        run_until_stopped(async |stop| {
            let mut printed = Ok(());
            let print = |answer: &Answer| printed = console::print(words(answer));
            local.page(self.page.clone()).run(objective, stop, print).await?;
            Ok(printed?)
        })
    }
}

#[derive(Args)]
pub struct Run {
    /// The study file
    study: PathBuf,
    /// Keep every site's records here, so that the study can go on after a stop
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// A table of past results from a similar objective, which inform the model; can be repeated
    #[arg(long, value_name = "FILE")]
    related: Vec<PathBuf>,
    #[command(flatten)]
    objective: Command,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    reading: TableReading,
}

impl Run {
    pub fn execute(self) -> Result<(), Failure> {
        let study = self.common.seeded(load_study(&self.study)?);
        let space = study.brief.space.clone();
        let read = |path: &PathBuf| self.reading.related(&TableFile::read(path)?, &study);
        let related: Vec<_> = self.related.iter().map(read).collect::<Result<_, _>>()?;
        let local = related.into_iter().fold(Local::new(study), Local::related);
        let local = self.state.clone().into_iter().fold(local, Local::state);
        let objective = |site: &SiteName| {
            let folder = self.state.iter().map(|state| state.join(site.as_str()));
            folder.fold(self.objective.at_site(site.as_str()), |command, at| command.alone_in(&at))
        };
        self.common.run(local, objective, |answer| answer.report(&space, self.common.json))
    }
}

#[derive(Args)]
pub struct Demo {
    /// Make each evaluation take this long, such as 1s, to watch the live page
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = humantime::parse_duration)]
    delay: Duration,
    /// Give each site an objective of its own: the function, moved and scaled a little
    #[arg(long)]
    sites_differ: bool,
    #[command(flatten)]
    common: Common,
}

impl Demo {
    pub fn execute(self) -> Result<(), Failure> {
        let function = Function::named("f1").expect("it is built in");
        let study = self.common.seeded(function.study_file().parse()?);
        let (space, seed, delay) = (study.brief.space.clone(), study.seed, self.delay);
        tracing::info!(
            "four sites minimise x1² + x2² + sin 2πx1 + cos 2πx2 from noisy readings that they keep"
        );
        let sites_differ = self.sites_differ;
        let at_site = move |site: &str, point: &[f64]| match sites_differ {
            true => function.altered(generator(seed, site, 1), point),
            false => (function.value)(point),
        };
        let objective = |site: &SiteName| {
            let (mut rng, site) = (generator(seed, site.as_str(), 0), site.clone());
            move |values: &Values| {
                std::thread::sleep(delay);
                let point: Vec<f64> = values.values().filter_map(|value| value.as_f64()).collect();
                let noise: f64 = rng.sample(rand_distr::StandardNormal);
                at_site(site.as_str(), &point) + function.noise_variance.sqrt() * noise
            }
        };
        self.common.run(Local::new(study), objective, |answer| {
            if sites_differ {
                return answer.report(&space, self.common.json);
            }
            let [found, best] = [&answer.point, function.optimum].map(function.value);
            if self.common.json {
                let mut json = answer.json(&space);
                json["true_value"] = json!(found);
                json["optimum"] = json!({ "point": space.json(function.optimum), "value": best });
                return json.to_string();
            }
            let line = |point: &[f64], value: f64| {
                format!("{}, where the function is {}", space.label(point), rounded(value, 5))
            };
            format!(
                "answer        {}\ntrue optimum  {}\npredicted     {} (95%) after {} rounds",
                line(&answer.point, found),
                line(function.optimum, best),
                answer.prediction(),
                answer.rounds,
            ) + &answer.remarks()
        })
    }
}
