//! `cokg.optimize` and `cokg.simulate`.

use std::path::{Path, PathBuf};

use cokg::problems::{FUNCTIONS, Function};
use cokg::simulation::{
    DEFAULT_SEEDS, DEFAULT_STRATEGIES, Experiment, Problem, Setting, StudySource, Subject,
};
use cokg::{Local, SiteName};
use cokg_agent::cli::TableReading;
use cokg_common::study::MAX_SITES;
use cokg_common::table::Decimal;
use cokg_host::program::{Failure, raise_file_limit};
use cokg_server::page::PageFlags;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use serde_json::json;

use crate::convert::{self, raise};
use crate::job::{Job, runtime};
use crate::keywords::Keywords;

/// As `cokg run`. The answer has the `page` too.
#[pyfunction]
#[pyo3(signature = (study, state, is_concurrent, related, **keywords))]
pub fn optimize(
    study: &Bound<'_, PyAny>,
    state: Option<PathBuf>,
    is_concurrent: bool,
    related: Vec<Bound<'_, PyAny>>,
    keywords: Option<&Bound<'_, PyDict>>,
) -> PyResult<Job> {
    crate::logs::start();
    let (mut study, keywords) = (convert::study(study)?, Keywords::new(keywords));
    study.agents = keywords.count("sites")?.map_or(study.agents, |count| count as usize);
    if !(study.pace.quorum.unwrap_or(1)..=MAX_SITES).contains(&study.agents) {
        return Err(raise(Failure::bad_input(format!(
            "give from 1 to {MAX_SITES} objectives, and no fewer than the study's `quorum`"
        ))));
    }
    let (space, sites) = (study.brief.space.clone(), study.agents);
    let settings = keywords.lasting_privacy()?.settings().map_err(raise)?;
    let read = |(position, source): (usize, &Bound<'_, PyAny>)| {
        let mut reading = TableReading { skip_bad_rows: false, table: keywords.table()? };
        let mut table = convert::table(source)?;
        if source.is_instance_of::<PyBytes>() {
            (table.path, reading.table.decimal) =
                (format!("related[{position}]").into(), Some(Decimal::Point));
        }
        reading.related(&table, &study).map_err(raise)
    };
    let related: Vec<_> = related.iter().enumerate().map(read).collect::<PyResult<_>>()?;
    let local = related.into_iter().fold(Local::new(study), Local::related);
    let local = local.sites(settings).concurrent(is_concurrent);
    let local = state.into_iter().fold(local, Local::state);
    raise_file_limit();
    Job::start(runtime()?, async move |objective, stop| {
        let folder = tempfile::tempdir()?;
        let page = folder.path().join("page.html");
        let local = local.page(PageFlags::saved_as(page.clone()));
        let position =
            |site: &SiteName| (0..sites).position(|at| SiteName::numbered(at + 1) == *site);
        let objective = |site: &SiteName| objective.at_site(position(site).unwrap_or(sites));
        let mut answer = convert::answer(&local.run(objective, stop, |_| ()).await?, &space);
        answer["page"] = std::fs::read_to_string(page)?.into();
        Ok(answer)
    })
}

/// A setting for each key of these dicts.
fn settings(dicts: &[Bound<'_, PyAny>]) -> PyResult<Vec<Setting>> {
    let tables: Vec<toml::Table> = dicts.iter().map(convert::keys).collect::<PyResult<_>>()?;
    let setting = |(key, value)| Setting { label: format!("{key}={value}"), key, value };
    Ok(tables.into_iter().flatten().map(setting).collect())
}

/// A built-in function by its name, or a table.
fn subject(problem: &Bound<'_, PyAny>) -> PyResult<Subject> {
    let name: Option<&str> = problem.extract().ok();
    if let Some(function) = name.and_then(Function::named) {
        return Ok(Subject::Function(function));
    }
    if let Some(name) = name.filter(|name| !Path::new(name).exists()) {
        let names = FUNCTIONS.each_ref().map(|function| function.name).join(", ");
        let fault = format!("there is no file {name}, and the built-in functions are {names}");
        return Err(raise(Failure::bad_input(fault)));
    }
    Ok(Subject::Table(convert::table(problem)?))
}

/// As `cokg simulate`. The problem is a built-in function's name, a table, or `None` for Python's
/// objective. The result has the `text`, the `svg` and the `runs` as CSV too.
#[pyfunction]
#[pyo3(signature = (problem, study, set, vary, **keywords))]
pub fn simulate(
    problem: Option<&Bound<'_, PyAny>>,
    study: Option<&Bound<'_, PyAny>>,
    set: Bound<'_, PyAny>,
    vary: Vec<Bound<'_, PyAny>>,
    keywords: Option<&Bound<'_, PyDict>>,
) -> PyResult<Job> {
    let keywords = Keywords::new(keywords);
    if keywords.lasting_privacy()?.max_epsilon.is_some() {
        return Err(raise(Failure::bad_input("a simulation has no `max_epsilon`; leave it out")));
    }
    let mut strategies = keywords.names("strategies")?;
    if strategies.is_empty() {
        strategies.extend(DEFAULT_STRATEGIES.split(',').map(str::to_owned));
    }
    let experiment = Experiment {
        strategies,
        set: settings(&[set])?,
        vary: settings(&vary)?,
        seeds: keywords.count("seeds")?.map_or(DEFAULT_SEEDS, u64::from),
        first_seed: keywords.count("first_seed")?.unwrap_or(1),
        noise: keywords.number("noise")?,
        offsets: keywords.number("offsets")?.unwrap_or(0.0),
        noisy_site: keywords.number("noisy_site")?.unwrap_or(1.0),
        site_column: keywords.text("site_column")?,
        privacy: keywords.noise()?,
        reading: keywords.table()?,
    };
    let (subject, goal) = (problem.map(subject).transpose()?, keywords.word("goal")?);
    let study = study.map(convert::study_source).transpose()?;
    let study = study.unwrap_or(StudySource::Subject(goal, Vec::new()));
    Job::start(runtime()?, async move |objective, stop| {
        let subject = match subject {
            Some(subject) => subject,
            None => Subject::Objective(Problem::objective(objective, None)?),
        };
        let (arms, problem) = experiment.prepare(subject, &study, stop)?;
        let (comparison, mut runs) = (experiment.compare(&arms, &problem)?, Vec::new());
        comparison.write_csv(&mut runs)?;
        let mut json = convert::with_text((comparison.json(), comparison.table()));
        (json["svg"], json["runs"]) =
            (comparison.svg().into(), json!(String::from_utf8_lossy(&runs)));
        Ok(json)
    })
}
