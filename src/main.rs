//! `cokg`: studies on one machine, simulations, and help with study files.

mod cli;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use cokg_host::console::{self, Logging, Shell};

// As in cokg-server.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    Demo(cli::run::Demo),
    /// Run a study's coordinator and all its agents on this machine
    Run(cli::run::Run),
    /// Compare strategies over seeds, to see what collaboration would buy
    Simulate(Box<cli::simulate::Simulate>),
    /// Write a commented study file
    Init(cli::study::Init),
    /// Check a study file, and say what it will cost
    Check(cli::study::Check),
    /// Print a completion script for a shell
    Completions { shell: Shell },
}

fn main() -> ExitCode {
    let cli = Cli::parse();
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
