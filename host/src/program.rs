//! From a command's result to an exit status, and from a signal to a clean stop.

use std::fmt::Display;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use cokg_common::study::{Named, Study, StudyError};
use cokg_common::table::{Decimal, Options};
use tokio_util::sync::CancellationToken;

/// An error that knows whose fault it is.
pub trait Blame: Display {
    /// Whether the arguments or an input file caused it.
    fn is_bad_input(&self) -> bool;
}

impl Blame for std::io::Error {
    fn is_bad_input(&self) -> bool {
        false
    }
}

impl Blame for StudyError {
    fn is_bad_input(&self) -> bool {
        true
    }
}

/// Why a program stops: exit status 2 for bad input, and 1 for anything else.
#[derive(Debug)]
pub struct Failure {
    message: String,
    bad_input: bool,
}

impl Failure {
    /// The arguments or an input file are wrong.
    pub fn bad_input(message: impl Display) -> Self {
        Self { message: message.to_string(), bad_input: true }
    }

    /// The file at `path` is wrong.
    pub fn in_file(path: &Path, message: impl Display) -> Self {
        Self::bad_input(format!("{}: {message}", path.display()))
    }

    /// Something else went wrong.
    pub fn other(message: impl Display) -> Self {
        Self { message: message.to_string(), bad_input: false }
    }
}

impl<E: Blame> From<E> for Failure {
    fn from(error: E) -> Self {
        Self { message: error.to_string(), bad_input: error.is_bad_input() }
    }
}

/// Reports a failure, and gives the exit status.
pub fn exit(result: Result<(), Failure>) -> ExitCode {
    let Err(failure) = result else { return ExitCode::SUCCESS };
    crate::console::report_failure(&failure.message);
    ExitCode::from(if failure.bad_input { 2 } else { 1 })
}

/// Reads a study file that the user named.
pub fn load_study(path: &Path) -> Result<Study, Failure> {
    Study::load(path).map_err(|error| match error {
        StudyError::Read(..) => error.into(),
        _ => Failure::in_file(path, error),
    })
}

/// Reads an input file that the user named.
pub fn read_input(path: &Path) -> Result<Vec<u8>, Failure> {
    cokg_common::table::read_file(path).map_err(|error| Failure::in_file(path, error))
}

/// Runs `work` with a token that Ctrl-C or SIGTERM cancels.
pub fn run_until_stopped<T>(
    work: impl AsyncFnOnce(CancellationToken) -> Result<T, Failure>,
) -> Result<T, Failure> {
    raise_file_limit();
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        let stop = CancellationToken::new();
        cancel_on_signal(stop.clone())?;
        work(stop).await
    });
    runtime.shutdown_timeout(Duration::from_secs(2));
    result
}

/// Each site needs a connection, and the usual soft limit is 1,024 files.
fn raise_file_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        let wanted = maximum.unwrap_or(u64::MAX).min(16_384);
        let _ = setrlimit(
            Resource::Nofile,
            Rlimit { current: current.map(|now| now.max(wanted)), maximum },
        );
    }
}

#[cfg(unix)]
fn cancel_on_signal(stop: CancellationToken) -> std::io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(())
}

#[cfg(not(unix))]
fn cancel_on_signal(stop: CancellationToken) -> std::io::Result<()> {
    tokio::spawn(async move {
        if tokio::signal::ctrl_c().await.is_ok() {
            stop.cancel();
        }
    });
    Ok(())
}

/// What a table cannot say for itself.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading tables")]
pub struct TableFlags {
    /// The column of results [default: `value`, or the only column left over]
    #[arg(long, value_name = "NAME")]
    result_column: Option<String>,
    /// The decimal mark, where a number such as 1,234 can be read both ways
    #[arg(long, value_name = "MARK", value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// The sheet of a workbook
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
}

impl TableFlags {
    /// The same, for the table reader.
    pub fn options(&self) -> Options {
        Options {
            decimal: self.decimal.as_deref().and_then(Decimal::from_name),
            sheet: self.sheet.clone(),
            result_column: self.result_column.clone(),
            ..Options::default()
        }
    }
}
