//! The `cokg` program.

mod outcomes;
mod run;
mod simulate;
mod study;

use std::ffi::OsString;

use clap::{Parser, Subcommand};
use cokg_host::console::{self, Logging, Shell};

/// Collaborative Bayesian optimisation for sites that cannot pool their records
#[derive(Parser)]
#[command(name = "cokg", version)]
struct Cli {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Action {
    /// Run a coordinator and four agents on a test function
    Demo(run::Demo),
    /// Run a study's coordinator and all its agents on this machine
    Run(Box<run::Run>),
    /// Compare strategies over seeds, to see what collaboration would buy
    Simulate(Box<simulate::Simulate>),
    /// Write a commented study file
    Init(study::Init),
    /// Check a study file, and say what it will cost
    Check(study::Check),
    /// Print a completion script for a shell
    Completions { shell: Shell },
}

/// Runs the program, whose name is the first argument, and gives its exit status.
pub fn main(arguments: Vec<OsString>) -> u8 {
    let cli = Cli::parse_from(arguments);
    cli.logging.start("info,cokg_agent=warn,cokg_server::service::grpc=warn");
    cokg_host::program::exit(match cli.action {
        Action::Demo(demo) => demo.execute(),
        Action::Run(run) => run.execute(),
        Action::Simulate(simulate) => simulate.execute(),
        Action::Init(init) => init.execute(),
        Action::Check(check) => check.execute(),
        Action::Completions { shell } => {
            console::print_completions::<Cli>(shell).map_err(Into::into)
        }
    })
}
