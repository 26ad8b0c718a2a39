//! Errors, studies, tables and answers, between Python and Rust.

use std::path::PathBuf;

use cokg::simulation::StudySource;
use cokg::{Answer, Study};
use cokg_common::space::Space;
use cokg_host::input::{TableFile, load_study};
use cokg_host::program::{Cause, Failure};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use serde_json::{Value, json};

/// The package's exception for a failure.
pub fn raise(failure: impl Into<Failure>) -> PyErr {
    let failure = failure.into();
    let arguments = (failure.message(), failure.cause() == Cause::BadInput);
    Python::attach(|py| {
        let error = py.import("cokg._errors")?.call_method1("from_native", arguments)?;
        Ok(PyErr::from_value(error))
    })
    .unwrap_or_else(|error| error)
}

/// Dicts, lists and scalars.
pub fn to_python<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    Ok(pythonize::pythonize(py, value)?)
}

/// Keys of a study file, from a dict.
pub fn keys(dict: &Bound<'_, PyAny>) -> PyResult<toml::Table> {
    let fault = |error| raise(Failure::bad_input(format!("a study cannot hold that: {error}")));
    pythonize::depythonize(dict).map_err(fault)
}

/// From a path, or a dict of a study file's keys.
pub fn study(source: &Bound<'_, PyAny>) -> PyResult<Study> {
    match source.is_instance_of::<PyDict>() {
        true => Study::parse_with("", &keys(source)?).map_err(raise),
        false => load_study(&source.extract::<PathBuf>()?).map_err(raise),
    }
}

/// The same, yet to be read.
pub fn study_source(source: &Bound<'_, PyAny>) -> PyResult<StudySource> {
    Ok(match source.is_instance_of::<PyDict>() {
        true => StudySource::Keys(keys(source)?),
        false => StudySource::File(source.extract()?),
    })
}

/// From a path, or the bytes of a CSV file.
pub fn table(source: &Bound<'_, PyAny>) -> PyResult<TableFile> {
    match source.cast::<PyBytes>() {
        Ok(bytes) => Ok(TableFile { path: "the table".into(), bytes: bytes.as_bytes().into() }),
        Err(_) => TableFile::read(&source.extract::<PathBuf>()?).map_err(raise),
    }
}

/// What a command prints with `--json`, and under `text` what it prints without.
pub fn with_text((mut json, text): (Value, String)) -> Value {
    json["text"] = json!(text);
    json
}

/// An answer in that form.
pub fn answer(answer: &Answer, space: &Space) -> Value {
    let mut json = with_text((answer.json(space), answer.report(space, false)));
    if let Some(own) = &answer.own {
        json["own"] = self::answer(own, space);
    }
    for (site, own) in &answer.sites {
        json["sites"][site] = self::answer(own, space);
    }
    json
}
