//! `cokg.Site`.

use std::path::PathBuf;

use cokg_agent::cli::{self, Identity, Membership, TableReading, Told};
use cokg_common::table::Reading;
use cokg_host::program::Failure;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use serde_json::{Value, json};

use crate::convert::{self, raise, with_text};
use crate::job::{Job, runtime};
use crate::keywords::Keywords;

/// An open site. Its state folder is free again once it and its jobs are gone.
#[pyclass(frozen, module = "cokg._native")]
pub struct Member(cli::Member);

impl Member {
    fn job(
        &self,
        work: impl FnOnce(&cli::Member) -> Result<Value, Failure> + Send + 'static,
    ) -> PyResult<Job> {
        let member = self.0.clone();
        Job::errand(async move { work(&member) })
    }
}

#[pymethods]
impl Member {
    #[new]
    #[pyo3(signature = (state, by_hand, **keywords))]
    fn new(
        py: Python<'_>,
        state: PathBuf,
        by_hand: bool,
        keywords: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Self> {
        crate::logs::start();
        let keywords = Keywords::new(keywords);
        let membership = Membership {
            identity: Identity::new(state, keywords.path("kit")?, keywords.text("server")?),
            budget: keywords.count("budget")?,
            accept_changes: keywords.switch("accept_changes")?,
            carry_over: keywords.switch("carry_over")?,
            privacy: keywords.lasting_privacy()?,
        };
        let count = keywords.count("count")?;
        py.detach(|| cli::Member::open(membership, count, by_hand)).map(Self).map_err(raise)
    }

    fn ask(&self, wait: bool) -> PyResult<Job> {
        let member = self.0.clone();
        Job::errand(async move { member.ask(wait).await })
    }

    fn tell(
        &self,
        id: String,
        readings: Vec<(Option<String>, f64, Option<f64>)>,
        actual: &Bound<'_, PyAny>,
        corrects: bool,
    ) -> PyResult<Job> {
        let readings = readings.into_iter().map(|(name, value, sd)| (name, Reading { value, sd }));
        let actual = pythonize::depythonize(actual)?;
        let told = Told { id, readings: readings.collect(), actual, corrects };
        self.job(|member| member.tell(told).map(|()| Value::Null))
    }

    fn drop(&self, id: String) -> PyResult<Job> {
        self.job(move |member| member.drop_point(&id).map(|()| Value::Null))
    }

    fn send(&self) -> PyResult<Job> {
        let member = self.0.clone();
        Job::errand(async move {
            member.send().await;
            Ok(Value::Null)
        })
    }

    fn run(&self, is_concurrent: bool) -> PyResult<Job> {
        let member = self.0.clone();
        Job::start(runtime()?, async move |objective, stop| {
            let (answer, space) = member.run(|| objective.clone(), is_concurrent, stop).await?;
            Ok(convert::answer(&answer, &space))
        })
    }

    fn lend(&self) -> PyResult<Job> {
        let member = self.0.clone();
        Job::start(runtime()?, async move |_, stop| {
            let (answer, space) = member.lend(stop).await?;
            Ok(convert::answer(&answer, &space))
        })
    }

    fn leave(&self, withdraw: bool) -> PyResult<Job> {
        let member = self.0.clone();
        Job::errand(async move { member.leave(withdraw).await.map(|()| Value::Null) })
    }

    fn status(&self) -> PyResult<Job> {
        self.job(|member| member.status().map(with_text))
    }

    fn answer(&self) -> PyResult<Job> {
        self.job(|member| {
            Ok(json!(member.answer().map(|(own, space)| convert::answer(&own, &space))))
        })
    }

    fn outline(&self) -> PyResult<Job> {
        let member = self.0.clone();
        Job::errand(async move {
            member.meet_study(true).await?;
            member.outline()
        })
    }

    fn records(&self) -> PyResult<Job> {
        self.job(cli::Member::records)
    }

    fn export(&self, all: bool) -> PyResult<Job> {
        self.job(move |member| Ok(member.export(all)?.into()))
    }

    fn page(&self) -> PyResult<Job> {
        self.job(|member| Ok(member.page()?.into()))
    }

    #[pyo3(signature = (table, study, **keywords))]
    fn import_table(
        &self,
        table: &Bound<'_, PyAny>,
        study: Option<&Bound<'_, PyAny>>,
        keywords: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Job> {
        let keywords = Keywords::new(keywords);
        let reading = TableReading {
            skip_bad_rows: keywords.switch("skip_bad_rows")?,
            table: keywords.table()?,
        };
        let (table, study) = (convert::table(table)?, study.map(convert::study).transpose()?);
        let member = self.0.clone();
        Job::errand(async move {
            if study.is_none() {
                member.meet_study(false).await?;
            }
            member.import(&table, study, &reading).map(with_text)
        })
    }

    #[pyo3(signature = (study, **keywords))]
    fn audit(
        &self,
        study: Option<&Bound<'_, PyAny>>,
        keywords: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Job> {
        let privacy = Keywords::new(keywords).noise()?.into();
        let study = study.map(convert::study).transpose()?;
        self.job(move |member| member.audit(study.as_ref(), privacy).map(with_text))
    }
}
