//! `cokg.optimize` and `cokg.simulate`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use cokg::Local;
use cokg::problems::{FUNCTIONS, Function};
use cokg::simulation::{Experiment, Problem, StudySource, Subject};
use cokg_agent::LastingPrivacy;
use cokg_common::study::{Goal, Named};
use cokg_host::input::parse_flags;
use cokg_host::program::{Failure, raise_file_limit};
use cokg_server::page::PageFlags;
use pyo3::prelude::*;
use serde_json::json;

use crate::convert::{self, raise};
use crate::job::{Job, runtime};

/// As `cokg run`, with its privacy flags. The answer has the `page` too.
#[pyfunction]
pub fn optimize(
    study: &Bound<'_, PyAny>,
    state: Option<PathBuf>,
    flags: Vec<OsString>,
    is_concurrent: bool,
) -> PyResult<Job> {
    let study = convert::study(study)?;
    let space = study.brief.space.clone();
    let settings =
        parse_flags::<LastingPrivacy>(flags).map_err(raise)?.settings().map_err(raise)?;
    let local = Local::new(study).sites(settings).concurrent(is_concurrent);
    let local = state.into_iter().fold(local, Local::state);
    raise_file_limit();
    Job::start(runtime()?, async move |objective, stop| {
        let folder = tempfile::tempdir()?;
        let page = folder.path().join("page.html");
        let local = local.page(PageFlags::saved_as(page.clone()));
        let mut answer =
            convert::answer(&local.run(|_| objective.clone(), stop, |_| ()).await?, &space);
        answer["page"] = std::fs::read_to_string(page)?.into();
        Ok(answer)
    })
}

/// The flags that set keys of the study file. `dicts` has the keys.
fn key_flags(flag: &str, dicts: &[Bound<'_, PyAny>]) -> PyResult<Vec<OsString>> {
    let tables: Vec<toml::Table> = dicts.iter().map(convert::keys).collect::<PyResult<_>>()?;
    let pairs = tables.into_iter().flatten();
    Ok(pairs.map(|(key, value)| format!("--{flag}={key}={value}").into()).collect())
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
pub fn simulate(
    problem: Option<&Bound<'_, PyAny>>,
    study: Option<&Bound<'_, PyAny>>,
    goal: Option<&str>,
    set: Bound<'_, PyAny>,
    vary: Vec<Bound<'_, PyAny>>,
    flags: Vec<OsString>,
) -> PyResult<Job> {
    let flags = [flags, key_flags("set", &[set])?, key_flags("vary", &vary)?].concat();
    let experiment: Experiment = parse_flags(flags).map_err(raise)?;
    let subject = problem.map(subject).transpose()?;
    let unknown = || raise(Failure::bad_input("--goal takes minimize or maximize"));
    let goal = goal.map(|goal| Goal::from_name(goal).ok_or_else(unknown)).transpose()?;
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
