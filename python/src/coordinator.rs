//! `cokg.Coordinator`.

use std::path::{Path, PathBuf};

use cokg_common::protocol::SiteName;
use cokg_host::program::{Failure, raise_file_limit};
use cokg_server::authority::{Authority, Host};
use cokg_server::cli::{self, Invite};
use cokg_server::page::PageFlags;
use cokg_server::service::{Options, Server};
use cokg_server::store::Store;
use cokg_server::{ServerError, page};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use serde_json::{Value, json};

use crate::convert::{self, raise, to_python};
use crate::job::{Job, runtime};
use crate::keywords::Keywords;

/// As `cokg-server init` and then `run`. It gives the address too.
#[pyfunction]
#[pyo3(signature = (study, state, hosts, listen, **keywords))]
pub fn serve(
    study: &Bound<'_, PyAny>,
    state: PathBuf,
    hosts: Vec<String>,
    listen: &str,
    keywords: Option<&Bound<'_, PyDict>>,
) -> PyResult<(Job, String)> {
    let keywords = Keywords::new(keywords);
    let address = |given: &Bound<'_, PyAny>| given.extract::<&str>().ok()?.parse().ok();
    let page = match keywords.get("live_page", "an address such as \"127.0.0.1:7701\"", address)? {
        Some(address) => {
            PageFlags::served_at(address, keywords.text("page_token")?).map_err(raise)?
        }
        None => PageFlags::none(),
    };
    let (py, study, runtime) = (study.py(), convert::study(study)?, runtime()?);
    let bind = || {
        let hosts: Vec<Host> = hosts.iter().map(|host| host.parse()).collect::<Result<_, _>>()?;
        let address =
            cli::address(listen).map_err(|why| Failure::bad_input(format!("`listen`: {why}")))?;
        // The store comes first, since it refuses a folder that another coordinator is using.
        let store = Store::open(&state)?;
        let authority = Some(Authority::init(&state, hosts)?);
        raise_file_limit();
        Ok::<_, Failure>(runtime.block_on(Server::bind(study, store, address, authority))?)
    };
    let (server, options) = (py.detach(bind).map_err(raise)?, Options::with_page(page));
    let address = server.address().to_string();
    let job = Job::start(runtime, async |_, stop| match server.run(options, stop, |_| ()).await {
        Ok(_) | Err(ServerError::Stopped) => Ok(Value::Null),
        Err(error) => Err(error.into()),
    });
    Ok((job?, address))
}

fn site_name(site: &str) -> PyResult<SiteName> {
    site.parse().map_err(|why| raise(Failure::bad_input(why)))
}

/// As `cokg-server invite`.
#[pyfunction]
#[pyo3(signature = (state, site, **keywords))]
pub fn invite(
    py: Python<'_>,
    state: PathBuf,
    site: &str,
    keywords: Option<&Bound<'_, PyDict>>,
) -> PyResult<PathBuf> {
    let (keywords, mut invite) = (Keywords::new(keywords), Invite::new(state, site_name(site)?));
    invite.out = keywords.path("out")?;
    invite.replace = keywords.switch("replace")?;
    invite.request = keywords.path("request")?;
    py.detach(|| invite.execute()).map_err(raise)
}

/// As `cokg-server revoke`.
#[pyfunction]
pub fn revoke(state: PathBuf, site: &str) -> PyResult<()> {
    let site = site_name(site)?;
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
