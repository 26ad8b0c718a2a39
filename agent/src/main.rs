//! `cokg-agent`: one site of a study.

mod cli;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    cokg_host::program::exit(cli::Cli::parse().execute())
}
