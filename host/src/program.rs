//! From a command's result to an exit status, and from a signal to a clean stop.

use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use cokg_common::study::StudyError;
use tokio_util::sync::CancellationToken;

/// What kind of thing ended a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The arguments or an input file.
    BadInput,
    /// Something else that a person must mend, so that starting again would not help.
    Lasting,
    /// It was told to stop.
    Stopped,
    /// Anything else.
    Other,
}

/// An error that knows whose fault it is.
pub trait Blame: Display {
    /// What kind of thing it is due to.
    fn blame(&self) -> Cause;
}

impl Blame for std::io::Error {
    fn blame(&self) -> Cause {
        Cause::Other
    }
}

impl Blame for StudyError {
    fn blame(&self) -> Cause {
        Cause::BadInput
    }
}

/// Why a program stops: exit status 2 for bad input, and 1 for anything else.
#[derive(Clone, Debug)]
pub struct Failure {
    message: String,
    cause: Cause,
}

impl Failure {
    /// The arguments or an input file are wrong.
    pub fn bad_input(message: impl Display) -> Self {
        Self { message: message.to_string(), cause: Cause::BadInput }
    }

    /// The file at `path` is wrong.
    pub fn in_file(path: &Path, message: impl Display) -> Self {
        Self::bad_input(format!("{}: {message}", path.display()))
    }

    /// Something else went wrong.
    pub fn other(message: impl Display) -> Self {
        Self { message: message.to_string(), cause: Cause::Other }
    }

    /// What kind of thing it is due to.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// What happened, and the remedy.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl<E: Blame> From<E> for Failure {
    fn from(error: E) -> Self {
        Self { message: error.to_string(), cause: error.blame() }
    }
}

/// The flag of a program that a service manager runs.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Service {
    /// Exit as a service manager expects: with 0 when told to stop, and with 2 whenever starting
    /// again would not help
    #[arg(long)]
    service: bool,
}

impl Service {
    /// How the program's work ended, as its manager should see it.
    pub fn outcome(self, result: Result<(), Failure>) -> Result<(), Failure> {
        match result {
            Err(Failure { message, cause: Cause::Stopped }) if self.service => {
                tracing::info!("{message}");
                Ok(())
            }
            Err(Failure { message, cause: Cause::Lasting }) if self.service => {
                Err(Failure::bad_input(message))
            }
            other => other,
        }
    }
}

/// Reports a failure, and gives the exit status.
pub fn exit(result: Result<(), Failure>) -> u8 {
    let Err(failure) = result else { return 0 };
    crate::console::report_failure(&failure.message);
    if failure.cause == Cause::BadInput { 2 } else { 1 }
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

/// How many files and sockets this process may have open, if there is a limit.
pub fn file_limit() -> Option<u64> {
    #[cfg(unix)]
    return rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    #[cfg(not(unix))]
    None
}

/// Each site needs a connection, and the usual soft limit is 1,024 files.
pub fn raise_file_limit() {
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
