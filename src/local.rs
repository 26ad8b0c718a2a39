//! A whole study in one process, over real gRPC with throwaway certificates.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use cokg_agent::{AgentError, Connection, MAX_PARALLEL, Objective, Outcome, Settings, Site};
use cokg_common::protocol::{Answer, SiteName};
use cokg_common::random::generator;
use cokg_common::space::{Point, Space};
use cokg_common::study::{MAX_SITES, Study};
use cokg_server::authority::Authority;
use cokg_server::page::PageFlags;
use cokg_server::service::{Options, Server};
use rand::RngExt;
use tokio::sync::oneshot;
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
    related: Vec<Related>,
}

/// Past results from one similar objective.
struct Related(Vec<(Point, Outcome)>);

impl std::fmt::Debug for Related {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} results", self.0.len())
    }
}

impl Related {
    /// The site that lends them. It keeps no state, so each run has the results that it is given.
    fn into_site(self, study: &Study) -> Result<Site, Error> {
        if !study.takes_lenders() {
            return Err(AgentError::NoLending.into());
        }
        let mut site = Site::open(cokg_agent::Store::in_memory()?, Settings::default())?;
        site.accept(study.brief.clone())?;
        site.import_outcomes(self.0)?;
        Ok(site)
    }
}

/// What the names of the sites that lend related results start with.
const LENDER_PREFIX: &str = "related-";

/// The name of the site that lends the results at this position.
fn lender_name(position: usize) -> SiteName {
    format!("{LENDER_PREFIX}{}", position + 1).parse().expect("it is a valid name")
}

impl Local {
    /// With no page, and state that is lost at the end.
    pub fn new(study: Study) -> Self {
        let (page, sites) = (PageFlags::none(), Settings::default());
        Self { study, state: None, page, sites, is_concurrent: false, related: Vec::new() }
    }

    /// Keeps the state in a folder, so that the study can go on after a stop.
    pub fn state(self, folder: PathBuf) -> Self {
        Self { state: Some(folder), ..self }
    }

    /// Gives every site these settings, such as a privacy mode.
    pub fn sites(self, settings: Settings) -> Self {
        Self { sites: settings, ..self }
    }

    /// Adds past results from a similar objective. They inform the model, and count in no answer. Call
    /// it once for each such objective.
    pub fn related(mut self, results: Vec<(Point, Outcome)>) -> Self {
        self.related.push(Related(results));
        self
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

    /// Runs the study with an objective for each site. `on_done` is called as soon as the sites have the
    /// answer, which can be long before a kept page ends.
    pub async fn run<O: Objective>(
        self,
        objective: impl Fn(&SiteName) -> O,
        stop: CancellationToken,
        on_done: impl FnOnce(&Answer),
    ) -> Result<Answer, Error> {
        let Self { study, state, page, sites, is_concurrent, related } = self;
        if study.agents + related.len() > MAX_SITES {
            let fault =
                format!("a study has at most {MAX_SITES} sites and related tables together");
            return Err(AgentError::Usage(fault).into());
        }
        let lenders = related.into_iter().map(|results| results.into_site(&study));
        let lenders: Vec<Site> = lenders.collect::<Result<_, _>>()?;
        let keys = tempfile::tempdir()?;
        let authority = Authority::init(keys.path(), vec!["127.0.0.1".parse()?])?;
        let store = match &state {
            Some(folder) => cokg_server::store::Store::open(&folder.join("coordinator"))?,
            None => cokg_server::store::Store::in_memory()?,
        };
        // The study would wait for the lenders of an earlier run.
        store.forget_lenders()?;
        let mut served = study.clone();
        served.agents += lenders.len();
        let server =
            Server::bind(served, store, (Ipv4Addr::LOCALHOST, 0).into(), Some(authority)).await?;

        let (authority, stop) = (Authority::open(keys.path())?, stop.child_token());
        let _stops_the_agents = stop.drop_guard_ref();
        let (mut agents, mut told) = (JoinSet::new(), Vec::new());
        let connect = |name: &SiteName| -> Result<Connection, Error> {
            Ok(Connection::from_kit(authority.invite(name, None, Duration::MAX, Ok)?, None)?)
        };
        for (position, site) in lenders.into_iter().enumerate() {
            let name = lender_name(position);
            let agent = cokg_agent::lend(site, connect(&name)?, stop.clone());
            agents.spawn(named(name, agent));
        }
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
            told.extend(site.status().answer.map(|answer| (name.clone(), answer)));
            let workers = if is_concurrent { study.brief.batch as usize } else { 1 };
            let objectives = (0..workers.min(MAX_PARALLEL)).map(|_| objective(&name)).collect();
            let agent = cokg_agent::run_pooled(site, connect(&name)?, objectives, stop.clone());
            agents.spawn(named(name, agent));
        }
        let (done, answered) = oneshot::channel();
        let serving = async {
            let _stops_any_straggler = stop.drop_guard_ref();
            let pass_on = |answer: &Answer| drop(done.send(answer.clone()));
            server.run(Options::local(page), stop.clone(), pass_on).await
        };
        let finishing = async {
            told.extend(all_ended(agents, &stop).await?);
            if let Ok(answer) = answered.await {
                on_done(&with_own_answers(answer, &told));
            }
            Ok::<_, AgentError>(())
        };
        let (finished, answer) = tokio::join!(finishing, serving);
        finished?;
        Ok(with_own_answers(answer?, &told))
    }
}

/// Waits for every agent, and gives the answers of those that had one. The first error stops them all.
async fn all_ended(
    mut agents: JoinSet<Result<(SiteName, Answer), AgentError>>,
    stop: &CancellationToken,
) -> Result<Vec<(SiteName, Answer)>, AgentError> {
    let (mut answers, mut first_error) = (Vec::new(), None);
    while let Some(ended) = agents.join_next().await {
        match ended {
            Ok(Ok(answer)) => answers.push(answer),
            Ok(Err(AgentError::Stopped)) => {}
            Ok(Err(error)) => {
                first_error.get_or_insert(error);
                stop.cancel();
            }
            Err(panic) => {
                stop.cancel();
                std::panic::resume_unwind(panic.into_panic())
            }
        }
    }
    first_error.map_or(Ok(answers), Err)
}

/// The coordinator's answer, with the sites' own as they were `told` them. The coordinator stores none
/// of those, and a private site improves on what it is sent.
fn with_own_answers(mut answer: Answer, told: &[(SiteName, Answer)]) -> Answer {
    for (site, theirs) in told {
        let own = theirs.clone().own_beside(&answer);
        answer.sites.extend(own.map(|own| (site.to_string(), own)));
    }
    // A lender that joins a finished study has a seat before it has said that it only lends.
    answer.sites.retain(|name, _| !name.starts_with(LENDER_PREFIX));
    answer
}

/// An agent's work, which logs under its name and ends with its answer.
async fn named(
    name: SiteName,
    agent: impl Future<Output = Result<(Answer, Space), AgentError>>,
) -> Result<(SiteName, Answer), AgentError> {
    let (answer, _) = agent.instrument(tracing::info_span!("agent", %name)).await?;
    Ok((name, answer))
}
