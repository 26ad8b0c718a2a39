//! Python's keyword arguments, as the typed options that the programs' flags also fill.

use std::path::PathBuf;
use std::str::FromStr;

use cokg_agent::{LastingPrivacy, NamedRange, NoiseFlags};
use cokg_common::study::Named;
use cokg_common::text::fold;
use cokg_host::input::TableFlags;
use cokg_host::program::Failure;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyMapping};

use crate::convert::raise;

/// The keyword arguments of one call. A wrong one raises `InputError` under its own name, and one that
/// is `None` or `False` counts as left out.
pub struct Keywords<'py>(Option<Bound<'py, PyDict>>);

impl<'py> Keywords<'py> {
    pub fn new(keywords: Option<&Bound<'py, PyDict>>) -> Self {
        Self(keywords.cloned())
    }

    /// The argument `name`, which must be `expected`, as `read` makes sense of it.
    pub fn get<T>(
        &self,
        name: &str,
        expected: &str,
        read: impl FnOnce(&Bound<'py, PyAny>) -> Option<T>,
    ) -> PyResult<Option<T>> {
        let given = self.0.as_ref().map(|all| all.get_item(name)).transpose()?.flatten();
        let Some(given) =
            given.filter(|given| !given.is_none() && !given.is(PyBool::new(given.py(), false)))
        else {
            return Ok(None);
        };
        let fault =
            || raise(Failure::bad_input(format!("`{name}` must be {expected}, not {given:?}")));
        read(&given).map(Some).ok_or_else(fault)
    }

    pub fn number(&self, name: &str) -> PyResult<Option<f64>> {
        self.get(name, "a number", number)
    }

    pub fn count(&self, name: &str) -> PyResult<Option<u32>> {
        self.get(name, "a whole number, 0 or more", number)
    }

    pub fn switch(&self, name: &str) -> PyResult<bool> {
        Ok(self.get(name, "True or False", |given| given.extract().ok())?.unwrap_or(false))
    }

    pub fn path(&self, name: &str) -> PyResult<Option<PathBuf>> {
        self.get(name, "a path", |given| given.extract().ok())
    }

    pub fn text(&self, name: &str) -> PyResult<Option<String>> {
        self.get(name, "text", text)
    }

    /// One of the words of `T`.
    pub fn word<T: Named>(&self, name: &str) -> PyResult<Option<T>> {
        let words = Vec::from_iter(T::NAMES.iter().map(|(word, _)| *word)).join(" or ");
        self.get(name, &words, |given| T::from_name(&text(given)?))
    }

    /// A list of names. As on a command line, an entry may have several, with commas between them.
    pub fn names(&self, name: &str) -> PyResult<Vec<String>> {
        let read = |given: &Bound<'_, PyAny>| -> Option<Vec<String>> {
            given.try_iter().ok()?.map(|entry| text(&entry.ok()?)).collect()
        };
        let entries = self.get(name, "a list of names", read)?.unwrap_or_default();
        Ok(entries.iter().flat_map(|entry| entry.split(',')).map(str::to_owned).collect())
    }

    /// Those that say how a table is read.
    pub fn table(&self) -> PyResult<TableFlags> {
        Ok(TableFlags {
            result_column: self.text("result_column")?,
            sd_column: self.text("sd_column")?,
            ignore: self.names("ignore")?,
            decimal: self.word("decimal")?,
            sheet: self.text("sheet")?,
        })
    }

    /// The fields of the `cokg.Privacy` under `privacy`.
    fn privacy(&self) -> PyResult<Self> {
        let fields = |given: &Bound<'py, PyAny>| given.getattr("__dict__").ok()?.cast_into().ok();
        self.get("privacy", "a cokg.Privacy", fields).map(Self)
    }

    /// The private mode under `privacy`.
    pub fn noise(&self) -> PyResult<NoiseFlags> {
        let fields = self.privacy()?;
        let epsilon = fields.number("epsilon")?;
        // Without this, a site that asked for privacy would have none.
        if epsilon.is_none() && fields.0.is_some() {
            return Err(raise(Failure::bad_input("`epsilon` must be a number, such as 4")));
        }
        let expected = "two numbers, as in (0, 100), or a dict of those by outcome";
        Ok(NoiseFlags {
            epsilon,
            expect: fields.get("expect", expected, ranges)?.unwrap_or_default(),
            range: fields.get("range", expected, ranges)?.unwrap_or_default(),
            cell: fields.number("cell")?,
        })
    }

    /// The same, for a state folder that keeps the mode.
    pub fn lasting_privacy(&self) -> PyResult<LastingPrivacy> {
        let fields = self.privacy()?;
        Ok(LastingPrivacy {
            mode: self.noise()?.into(),
            max_epsilon: fields.number("max_epsilon")?,
            allow_privacy_change: fields.switch("allow_change")?,
        })
    }
}

/// Any value as `str` writes it, since a frame's columns may be numbers.
fn text(given: &Bound<'_, PyAny>) -> Option<String> {
    Some(given.str().ok()?.to_string())
}

/// A number, or text that is one, as from the environment. `True` is neither.
fn number<'py, T: FromStr + FromPyObjectOwned<'py>>(given: &Bound<'py, PyAny>) -> Option<T> {
    // The digits come first, so that NumPy's single-precision 0.1 is 0.1.
    let number = || given.extract().ok().filter(|_| !given.is_instance_of::<PyBool>());
    text(given)?.parse().ok().or_else(number)
}

/// One range for all outcomes, or at least one by an outcome's name.
fn ranges(given: &Bound<'_, PyAny>) -> Option<Vec<NamedRange>> {
    let range = |pair: &Bound<'_, PyAny>| {
        let ends: Option<Vec<f64>> =
            pair.try_iter().ok()?.take(3).map(|end| number(&end.ok()?)).collect();
        let [low, high] = ends?[..] else { return None };
        Some((low, high))
    };
    let Ok(by_name) = given.cast::<PyMapping>() else { return Some(vec![(None, range(given)?)]) };
    let pairs: Vec<(String, Bound<'_, PyAny>)> = by_name.items().ok()?.extract().ok()?;
    let named = pairs.iter().map(|(name, pair)| Some((Some(fold(name)), range(pair)?)));
    named.collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
}
