//! `cokg.Coordinator`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use cokg_common::protocol::SiteName;
use cokg_host::input::parse_flags;
use cokg_host::program::{Failure, raise_file_limit};
use cokg_server::authority::{Authority, Host};
use cokg_server::cli::{self, Invite};
use cokg_server::service::{Options, Server};
use cokg_server::store::Store;
use cokg_server::{ServerError, page};
use pyo3::prelude::*;
use serde_json::{Value, json};

use crate::convert::{self, raise, to_python};
use crate::job::{Job, runtime};

/// As `cokg-server init` and then `run`, with the latter's flags for serving. It gives the address too.
#[pyfunction]
pub fn serve(
    study: &Bound<'_, PyAny>,
    state: PathBuf,
    hosts: Vec<String>,
    listen: &str,
    flags: Vec<OsString>,
) -> PyResult<(Job, String)> {
    let (py, study, runtime) = (study.py(), convert::study(study)?, runtime()?);
    let bind = || {
        let options: Options = parse_flags(flags)?;
        let hosts: Vec<Host> = hosts.iter().map(|host| host.parse()).collect::<Result<_, _>>()?;
        let address =
            cli::address(listen).map_err(|why| Failure::bad_input(format!("--listen: {why}")))?;
        // The store comes first, since it refuses a folder that another coordinator is using.
        let store = Store::open(&state)?;
        let authority = Some(Authority::init(&state, hosts)?);
        raise_file_limit();
        Ok::<_, Failure>((
            runtime.block_on(Server::bind(study, store, address, authority))?,
            options,
        ))
    };
    let (server, options) = py.detach(bind).map_err(raise)?;
    let address = server.address().to_string();
    let job = Job::start(runtime, async |_, stop| match server.run(options, stop, |_| ()).await {
        Ok(_) | Err(ServerError::Stopped) => Ok(Value::Null),
        Err(error) => Err(error.into()),
    });
    Ok((job?, address))
}

/// As `cokg-server invite`, with its arguments.
#[pyfunction]
pub fn invite(py: Python<'_>, flags: Vec<OsString>) -> PyResult<PathBuf> {
    py.detach(|| parse_flags::<Invite>(flags)?.execute()).map_err(raise)
}

/// As `cokg-server revoke`.
#[pyfunction]
pub fn revoke(state: PathBuf, site: &str) -> PyResult<()> {
    let site: SiteName = site.parse().map_err(|why| raise(Failure::bad_input(why)))?;
    Authority::open(&state).and_then(|authority| authority.revoke(&site)).map_err(raise)
}

fn status(state: &Path, with_page: bool) -> Result<Value, Failure> {
    let snapshot = Store::inspect(state)?.snapshot()?;
    let mut json = convert::with_text(cli::describe(&snapshot, state));
    let answer = snapshot.status.answer.as_ref();
    json["answer"] = json!(answer.map(|answer| convert::answer(answer, &snapshot.brief.space)));
    json["page"] = json!(with_page.then(|| page::render(&snapshot, false)));
    Ok(json)
}

/// As `cokg-server status`, and perhaps `report` too.
#[pyfunction]
pub fn coordinator_status(
    py: Python<'_>,
    state: PathBuf,
    with_page: bool,
) -> PyResult<Bound<'_, PyAny>> {
    to_python(py, &py.detach(|| status(&state, with_page)).map_err(raise)?)
}
