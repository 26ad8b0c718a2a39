//! A whole study in one process, over real gRPC with throwaway certificates.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use cokg_agent::{AgentError, Connection, MAX_PARALLEL, Objective, Settings, Site};
use cokg_common::protocol::{Answer, SiteName};
use cokg_common::random::generator;
use cokg_common::study::Study;
use cokg_server::authority::Authority;
use cokg_server::page::PageFlags;
use cokg_server::service::{Options, Server};
use rand::RngExt;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::Error;

/// The seed of a site's warm-up, which follows from the study's so that a run repeats.
pub(crate) fn site_seed(study: &Study, number: usize) -> u64 {
    generator(study.seed, "site", number as u64).random()
}

/// A coordinator and all its agents on this machine.
#[derive(Debug)]
pub struct Local {
    study: Study,
    state: Option<PathBuf>,
    page: PageFlags,
    sites: Settings,
    is_concurrent: bool,
}

impl Local {
    /// With no page, and state that is lost at the end.
    pub fn new(study: Study) -> Self {
        let (page, sites) = (PageFlags::none(), Settings::default());
        Self { study, state: None, page, sites, is_concurrent: false }
    }

    /// Keeps the state in a folder, so that the study can go on after a stop.
    pub fn state(self, folder: PathBuf) -> Self {
        Self { state: Some(folder), ..self }
    }

    /// Gives every site these settings, such as a privacy mode.
    pub fn sites(self, settings: Settings) -> Self {
        Self { sites: settings, ..self }
    }

    /// Evaluates the points of a site's batch at once, each with an objective of its own.
    #[doc(hidden)]
    pub fn concurrent(self, is_concurrent: bool) -> Self {
        Self { is_concurrent, ..self }
    }

    /// Serves or saves the page.
    #[doc(hidden)]
    pub fn page(self, page: PageFlags) -> Self {
        Self { page, ..self }
    }

    /// [`Self::run`] for a program with no async runtime.
    pub fn run_blocking<O: Objective>(
        self,
        objective: impl Fn(&SiteName) -> O,
    ) -> Result<Answer, Error> {
        tokio::runtime::Runtime::new()?.block_on(self.run(
            objective,
            CancellationToken::new(),
            |_| (),
        ))
    }

    /// Runs the study with an objective for each site. `on_done` is called as soon as there is an
    /// answer, which can be long before a kept page ends.
    pub async fn run<O: Objective>(
        self,
        objective: impl Fn(&SiteName) -> O,
        stop: CancellationToken,
        on_done: impl FnOnce(&Answer),
    ) -> Result<Answer, Error> {
        let Self { study, state, page, sites, is_concurrent } = self;
        let keys = tempfile::tempdir()?;
        let authority = Authority::init(keys.path(), vec!["127.0.0.1".parse()?])?;
        let store = match &state {
            Some(folder) => cokg_server::store::Store::open(&folder.join("coordinator"))?,
            None => cokg_server::store::Store::in_memory()?,
        };
        let server =
            Server::bind(study.clone(), store, (Ipv4Addr::LOCALHOST, 0).into(), Some(authority))
                .await?;

        let (authority, stop) = (Authority::open(keys.path())?, stop.child_token());
        let _stops_the_agents = stop.drop_guard_ref();
        let (mut agents, mut stored) = (JoinSet::new(), Vec::new());
        // The study goes on waiting for a site that has joined, even if `agents` is now lower.
        let has_joined =
            |name: &SiteName| state.as_ref().is_some_and(|at| at.join(name.as_str()).is_dir());
        for number in 1.. {
            let name = SiteName::numbered(number);
            if number > study.agents && !has_joined(&name) {
                break;
            }
            let store = match &state {
                Some(folder) => cokg_agent::Store::open(&folder.join(name.as_str()))?,
                None => cokg_agent::Store::in_memory()?,
            };
            let settings = sites.clone().predictable_warmup(site_seed(&study, number));
            // The organiser's sites need not be asked whether they agree with the organiser.
            let site = Site::open(store, settings.accept_changes().carry_over())?;
            stored.extend(site.status().answer.map(|answer| (name.to_string(), answer)));
            let connection =
                Connection::from_kit(authority.invite(&name, None, Duration::MAX, Ok)?, None)?;
            let workers = if is_concurrent { study.brief.batch as usize } else { 1 };
            let objectives = (0..workers.min(MAX_PARALLEL)).map(|_| objective(&name)).collect();
            let agent = cokg_agent::run_pooled(site, connection, objectives, stop.clone());
            agents.spawn(agent.instrument(tracing::info_span!("agent", %name)));
        }
        let agents = async {
            let mut first_error = None;
            while let Some(ended) = agents.join_next().await {
                let ended = ended.unwrap_or_else(|error| {
                    stop.cancel();
                    std::panic::resume_unwind(error.into_panic())
                });
                if let Some(error) =
                    ended.err().filter(|error| !matches!(error, AgentError::Stopped))
                {
                    first_error.get_or_insert(error);
                    stop.cancel();
                }
            }
            first_error
        };
        // The coordinator does not store the sites' own answers, so a study that had ended has them from the sites.
        let with_stored = |mut answer: Answer| {
            let own = |(site, old): &(String, Answer)| {
                Some((site.clone(), old.clone().own_beside(&answer)?))
            };
            let mut sites = BTreeMap::from_iter(stored.iter().filter_map(own));
            sites.append(&mut answer.sites);
            answer.sites = sites;
            answer
        };
        let on_done = |answer: &Answer| on_done(&with_stored(answer.clone()));
        let serving = async {
            let _stops_any_straggler = stop.drop_guard_ref();
            server.run(Options::local(page), stop.clone(), on_done).await
        };
        match tokio::join!(agents, serving) {
            (Some(error), _) => Err(error.into()),
            (None, answer) => Ok(with_stored(answer?)),
        }
    }
}
