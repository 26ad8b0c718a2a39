//! The command line, and the same commands for a [`Member`] that stays open.

mod ask;
mod echo;
mod flags;
mod member;
mod records;
mod status;
mod tell;
mod typed;
mod words;

use std::ffi::OsString;
use std::path::PathBuf;

use crate::network::signing_request;
use crate::{Command, MAX_PARALLEL, Settings, Store};
use clap::{Parser, Subcommand};
use cokg_common::protocol::SiteName;
use cokg_host::console::{self, Logging, Shell};
use cokg_host::program::{Failure, Service, exit, run_until_stopped};
use cokg_host::state::write_private;

pub use self::flags::{Identity, Membership};
use self::flags::{Output, State};
pub use self::member::{Member, Told};
pub use self::records::TableReading;

/// One site of a cokg study: it keeps its records and sends a Gaussian-process posterior
#[derive(Parser)]
#[command(name = "cokg-agent", version)]
struct Cli {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Action {
    /// Take part in a study, with a program as the objective
    Run(Run),
    /// Lend this site's imported results to a study, as those of a similar objective
    ///
    /// The site evaluates nothing and counts in no answer, but it is one of the study's `agents`.
    Lend(Lend),
    /// Print this site's points, or write them to a sheet; the same ones until they are answered
    Ask(ask::Ask),
    /// Give a result, or a sheet of them, or correct an earlier one
    Tell(tell::Tell),
    /// Show where this site stands, without using the network
    Status {
        #[command(flatten)]
        state: State,
        #[command(flatten)]
        output: Output,
    },
    /// Write this site's own page: its records, its best result and its model
    Report {
        #[command(flatten)]
        state: State,
        /// The HTML file to write
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Show what a curious coordinator can work out from this site's messages
    Audit(records::Audit),
    /// Add past results from a CSV, TSV or xlsx file; they replace the warm-up
    Import(records::Import),
    /// Print this site's results as CSV
    Export(records::Export),
    /// Make this site's own key, and a request that the organiser turns into a kit without one
    Request {
        #[command(flatten)]
        state: State,
        /// This site's name in the study
        #[arg(long, value_name = "SITE")]
        name: SiteName,
        /// Where to write the request [default: SITE.csr]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Copy the state to a new folder, also while the agent runs
    Backup {
        #[command(flatten)]
        state: State,
        /// The folder to make; to restore, use it as --state
        #[arg(long, value_name = "PATH")]
        out: PathBuf,
    },
    /// Tell the coordinator to stop waiting for this site, until it next takes part
    Leave {
        /// Also have it drop this site's last posterior, which otherwise goes on counting
        #[arg(long)]
        withdraw: bool,
        #[command(flatten)]
        identity: Identity,
    },
    /// Print a completion script for a shell
    Completions { shell: Shell },
}

/// Runs the program, whose name is the first argument, and gives its exit status.
pub fn main(arguments: Vec<OsString>) -> u8 {
    exit(Cli::parse_from(arguments).execute())
}

#[derive(clap::Args)]
struct Run {
    /// Take this many points in a round, and evaluate them at once [default: the study's `batch`,
    /// one after another]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_PARALLEL as i64))]
    parallel: Option<u32>,
    #[command(flatten)]
    service: Service,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    objective: Command,
    #[command(flatten)]
    membership: Membership,
}

impl Run {
    fn execute(self) -> Result<(), Failure> {
        let (site, connection) = self.membership.open()?;
        flags::announce_privacy(&site);
        let objective = self.objective.at_site(connection.site().as_str());
        let objective = objective.alone_in(&self.membership.identity.state.folder);
        let run = async |stop| {
            Ok(match self.parallel.map(|count| vec![objective.clone(); count as usize]) {
                Some(copies) => crate::run_parallel(site, connection, copies, stop).await?,
                None => crate::run(site, connection, objective, stop).await?,
            })
        };
        let (answer, space) = run_until_stopped(run)?;
        Ok(console::print(answer.report(&space, self.output.json))?)
    }
}

#[derive(clap::Args)]
struct Lend {
    #[command(flatten)]
    service: Service,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    membership: Membership,
}

impl Lend {
    fn execute(self) -> Result<(), Failure> {
        let (site, connection) = self.membership.open()?;
        flags::announce_privacy(&site);
        let (answer, space) =
            run_until_stopped(async |stop| Ok(crate::lend(site, connection, stop).await?))?;
        Ok(console::print(answer.report(&space, self.output.json))?)
    }
}

impl Cli {
    fn execute(self) -> Result<(), Failure> {
        self.logging.start("info");
        match self.action {
            Action::Run(run) => run.service.outcome(run.execute()),
            Action::Lend(lend) => lend.service.outcome(lend.execute()),
            Action::Request { state, name, out } => {
                let (request, key) = signing_request(&state.folder, &name)?;
                let out = out.unwrap_or_else(|| format!("{name}.csr").into());
                write_private(&out, request.as_bytes()).map_err(Failure::bad_input)?;
                Ok(console::print(format!(
                    "Wrote {}, which holds no secret. Send it to the organiser, for `cokg-server \
                     invite --request`.\nThe key stays in {}. Its fingerprint is {key}",
                    out.display(),
                    state.folder.display()
                ))?)
            }
            Action::Backup { state, out } => {
                Store::back_up(&state.folder, &out)?;
                let holds = "it holds this site's records and key";
                Ok(console::print(format!("Wrote {}. Keep it private: {holds}.", out.display()))?)
            }
            Action::Ask(ask) => ask.execute(),
            Action::Tell(tell) => tell.execute(),
            Action::Status { state, output } => status::status(&state, &output),
            Action::Report { state, out } => status::report(&state, &out),
            Action::Audit(audit) => audit.execute(),
            Action::Import(import) => import.execute(),
            Action::Export(export) => export.execute(),
            Action::Leave { withdraw, identity } => {
                let (site, connection) = identity.open(Settings::default())?;
                let effect = if withdraw {
                    flags::visit(crate::withdraw(site, connection))??;
                    "Its results count in no later answer, unless it takes part again."
                } else {
                    flags::visit(crate::leave(site, connection))??;
                    "What it has sent goes on counting; `leave --withdraw` ends that."
                };
                Ok(console::print(format!("The study no longer waits for this site.\n{effect}"))?)
            }
            Action::Completions { shell } => Ok(console::print_completions::<Self>(shell)?),
        }
    }
}
