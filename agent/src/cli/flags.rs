//! What several commands share, which is mostly flags.

use std::path::PathBuf;

use crate::{AgentError, Connection, LastingPrivacy, Privacy, Settings, Site, Store};
use clap::Args;
use cokg_common::protocol::SiteName;
use cokg_common::wording::AUDIT;
use cokg_host::program::{Failure, run_until_stopped};

/// Runs one exchange with the coordinator, unless the user stops it.
pub fn visit<T>(
    exchange: impl Future<Output = Result<T, AgentError>>,
) -> Result<Result<T, AgentError>, Failure> {
    run_until_stopped(async |stop| {
        Ok(stop.run_until_cancelled(exchange).await.unwrap_or(Err(AgentError::Stopped)))
    })
}

#[derive(Args)]
pub struct State {
    /// The folder that holds this site's records
    #[arg(long = "state", value_name = "DIR", env = "COKG_STATE")]
    pub folder: PathBuf,
}

impl State {
    /// The site, to read only.
    pub fn inspect(&self) -> Result<Site, Failure> {
        Ok(Site::open(Store::inspect(&self.folder)?, Settings::default())?)
    }

    pub fn open(&self, settings: Settings) -> Result<Site, Failure> {
        Ok(Site::open(Store::open(&self.folder)?, settings)?)
    }
}

#[derive(Args)]
pub struct Output {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

impl Output {
    pub fn print(
        &self,
        json: serde_json::Value,
        text: impl std::fmt::Display,
    ) -> Result<(), Failure> {
        Ok(cokg_host::console::print(if self.json { json.to_string() } else { text.to_string() })?)
    }
}

/// Who this site is, and where its coordinator is.
#[derive(Args)]
pub struct Identity {
    #[command(flatten)]
    pub(super) state: State,
    /// This site's kit, from `cokg-server invite`; needed only the first time
    #[arg(long, value_name = "FILE", conflicts_with_all = ["insecure", "name"])]
    kit: Option<PathBuf>,
    /// The coordinator's address, in place of the kit's
    #[arg(long, value_name = "URL")]
    server: Option<String>,
    /// This site's name, when there is no kit to say it
    #[arg(long, value_name = "SITE", requires = "insecure")]
    name: Option<SiteName>,
    /// Use plaintext, with no proof of anyone's name
    #[arg(long, requires_all = ["server", "name"])]
    insecure: bool,
}

impl Identity {
    /// A site that joins with a kit, or that its state folder has joined already.
    pub fn new(folder: PathBuf, kit: Option<PathBuf>, server: Option<String>) -> Self {
        Self { state: State { folder }, kit, server, name: None, insecure: false }
    }

    /// `None` if the site has not joined, and no flag says where to.
    pub fn connection(&self) -> Result<Option<Connection>, Failure> {
        let server = self.server.as_deref();
        Ok(Some(match (&self.kit, server.zip(self.name.clone())) {
            (Some(kit), _) => Connection::with_own_key(kit, &self.state.folder, server)?,
            (None, Some((server, name))) => Connection::insecure(server, name)?,
            (None, None) => {
                let stored =
                    Store::inspect(&self.state.folder).and_then(|store| store.connection());
                let Some(stored) = stored.ok().flatten() else { return Ok(None) };
                server.into_iter().try_fold(stored, Connection::moved_to)?
            }
        }))
    }

    pub(super) fn open(&self, settings: Settings) -> Result<(Site, Connection), Failure> {
        let remedy =
            "this site has not joined yet; give --kit FILE, or --server URL --name SITE --insecure";
        let connection = self.connection()?.ok_or(Failure::bad_input(remedy))?;
        Ok((self.state.open(settings)?, connection))
    }
}

/// Who this site is, and on what terms it takes part.
#[derive(Args)]
pub struct Membership {
    /// Who it is.
    #[command(flatten)]
    pub identity: Identity,
    /// The most evaluations that this site makes, warm-up included
    #[arg(long, value_name = "COUNT")]
    pub budget: Option<u32>,
    /// Agree to a study whose space has changed
    #[arg(long)]
    pub accept_changes: bool,
    /// Bring this folder's records into another organiser's study
    #[arg(long)]
    pub carry_over: bool,
    /// What it hides.
    #[command(flatten)]
    pub privacy: LastingPrivacy,
}

impl Membership {
    pub(super) fn settings(&self) -> Result<Settings, Failure> {
        let settings = self.budget.into_iter().fold(self.privacy.settings()?, Settings::budget);
        let settings = if self.carry_over { settings.carry_over() } else { settings };
        Ok(if self.accept_changes { settings.accept_changes() } else { settings })
    }

    pub(super) fn open(&self) -> Result<(Site, Connection), Failure> {
        self.identity.open(self.settings()?)
    }
}

pub fn announce_privacy(site: &Site) {
    let status = site.status();
    match status.privacy {
        Privacy::Model => tracing::warn!(
            "privacy mode `model`: the coordinator is trusted, as it can reconstruct your records; see {AUDIT}"
        ),
        _ => tracing::info!("privacy mode: {}", status.privacy_in_words()),
    }
}
