//! The command line.

mod ask;
mod flags;
mod records;
mod status;
mod tell;
mod words;

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use cokg_agent::{Command, MAX_PARALLEL, Settings};
use cokg_host::console::{self, Logging, Shell};
use cokg_host::program::{Failure, run_until_stopped};

use self::flags::{Identity, Membership, Output, State};

/// One site of a cokg study: it keeps its records and sends a Gaussian-process posterior
#[derive(Parser)]
#[command(name = "cokg-agent", version)]
pub struct Cli {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Action {
    /// Take part in a study, with a program as the objective
    Run {
        /// Take this many points in a round, and evaluate them at once [default: the study's
        /// `batch`, one after another]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_PARALLEL as i64))]
        parallel: Option<u32>,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        objective: Command,
        #[command(flatten)]
        membership: Membership,
    },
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
    /// Tell the coordinator to stop waiting for this site, until it next takes part
    Leave(Identity),
    /// Print a completion script for a shell
    Completions { shell: Shell },
}

impl Cli {
    pub fn execute(self) -> Result<(), Failure> {
        self.logging.start("info");
        match self.action {
            Action::Run { parallel, output, objective, membership } => {
                let (site, connection) = membership.open()?;
                flags::announce_privacy(&site);
                let objective = objective.at_site(connection.site().as_str());
                let run = async |stop| {
                    Ok(match parallel.map(|count| vec![objective.clone(); count as usize]) {
                        Some(copies) => {
                            cokg_agent::run_parallel(site, connection, copies, stop).await?
                        }
                        None => cokg_agent::run(site, connection, objective, stop).await?,
                    })
                };
                let (answer, space) = run_until_stopped(run)?;
                Ok(console::print(answer.report(&space, output.json))?)
            }
            Action::Ask(ask) => ask.execute(),
            Action::Tell(tell) => tell.execute(),
            Action::Status { state, output } => status::status(&state, &output),
            Action::Report { state, out } => status::report(&state, &out),
            Action::Audit(audit) => audit.execute(),
            Action::Import(import) => import.execute(),
            Action::Export(export) => export.execute(),
            Action::Leave(identity) => {
                let (site, connection) = identity.open(Settings::default())?;
                flags::visit(cokg_agent::leave(site, connection))??;
                Ok(console::print("The study no longer waits for this site.")?)
            }
            Action::Completions { shell } => Ok(console::print_completions::<Self>(shell)?),
        }
    }
}
