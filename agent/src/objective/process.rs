//! One run of a command: waiting for it, and ending it with all that it started.

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use cokg_host::state::open_private;
use tokio_util::sync::CancellationToken;

use super::named::Scanner;
use super::output::Tail;
use super::tree::Tree;

/// How long output may still arrive once the command has ended.
const DRAIN: Duration = Duration::from_secs(1);

/// How a run ended.
pub(super) enum End {
    Exited(ExitStatus),
    TimedOut,
    Stopped,
    /// It waited for the terminal, which it cannot have.
    NeedsTerminal,
    Lost(io::Error),
}

/// That, and the end of what the run printed.
pub(super) struct Run {
    pub end: End,
    pub output: String,
    pub errors: String,
    /// The last value that it printed for each name that was looked for.
    pub named: Vec<Option<f64>>,
}

/// A lock in a state folder. Whatever ends an agent's evaluations holds it until they are gone, even
/// if the agent was killed, so the next agent can wait for that.
#[derive(Clone, Debug)]
pub(super) struct EvaluationLock(Arc<(Box<Path>, OnceLock<Option<File>>)>);

impl EvaluationLock {
    pub fn new(folder: &Path) -> Self {
        Self(Arc::new((folder.join("evaluating").into(), OnceLock::new())))
    }

    /// Takes it, the first time that it is needed.
    pub fn file(&self, stop: &CancellationToken) -> Option<&File> {
        let (path, held) = &*self.0;
        let take = || {
            let file = open_private(path).ok()?;
            let is_free = || !matches!(file.try_lock(), Err(TryLockError::WouldBlock));
            if !wait_until(Some(Duration::from_secs(1)), is_free) {
                tracing::info!("waiting for the evaluations of an earlier agent to end");
                wait_until(None, || stop.is_cancelled() || is_free());
            }
            Some(file)
        };
        held.get_or_init(take).as_ref()
    }
}

/// What a run is held to.
pub(super) struct Limits<'a> {
    pub timeout: Option<Duration>,
    /// How long it has to clean up once it is told to end.
    pub grace: Duration,
    #[cfg_attr(windows, expect(dead_code, reason = "a job ends at once with its agent"))]
    pub lock: Option<&'a File>,
    pub stop: &'a CancellationToken,
}

/// Runs a command with this standard input, and looks for the results called `names`. An error
/// means that it could not be started.
pub(super) fn run(
    mut command: Command,
    input: String,
    names: &[String],
    limits: &Limits,
) -> io::Result<Run> {
    let (errors, error_writer) = io::pipe()?;
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(error_writer);
    let (mut child, tree) = Tree::spawn(command, limits, &errors)?;
    let (Some(mut stdin), Some(output)) = (child.stdin.take(), child.stdout.take()) else {
        return Err(io::Error::other("its pipes cannot be opened"));
    };
    // On its own thread and unchecked, since a command need not read it.
    thread::spawn(move || stdin.write_all(input.as_bytes()));
    let scanners = [(); 2].map(|()| Arc::new(Mutex::new(Scanner::new(names))));
    let [on_output, on_errors] =
        scanners.clone().map(|scanner| move |bytes: &[u8]| lock(&scanner).feed(bytes));
    let (output, errors) = (Tail::follow(output, on_output), Tail::follow(errors, on_errors));
    let end = wait(&mut child, &tree, limits);

    // Something that the command left running may hold the pipes open.
    let drained = || output.has_ended() && errors.has_ended();
    if !matches!(end, End::Exited(_)) || !wait_until(Some(DRAIN), drained) {
        tree.ask_to_end();
        let is_gone = || child.try_wait().is_ok_and(|status| status.is_some()) && tree.is_gone();
        if !wait_until(Some(limits.grace), is_gone) {
            tree.kill();
            let _ = child.kill().and_then(|()| child.wait());
        }
        wait_until(Some(DRAIN), drained);
    }
    // Loggers and progress bars write to standard error, so that serves for what the output lacks.
    let [printed, logged] = scanners.map(|scanner| lock(&scanner).values());
    let named =
        printed.into_iter().zip(logged).map(|(printed, logged)| printed.or(logged)).collect();
    Ok(Run { end, output: output.text(), errors: errors.text(), named })
}

fn lock(scanner: &Mutex<Scanner>) -> MutexGuard<'_, Scanner> {
    scanner.lock().unwrap_or_else(PoisonError::into_inner)
}

fn wait(child: &mut Child, tree: &Tree, limits: &Limits) -> End {
    let mut end = None;
    wait_until(limits.timeout, || {
        end = match child.try_wait() {
            Ok(Some(status)) => Some(End::Exited(status)),
            Err(error) => Some(End::Lost(error)),
            Ok(None) if limits.stop.is_cancelled() => Some(End::Stopped),
            Ok(None) => tree.waits_for_terminal().then_some(End::NeedsTerminal),
        };
        end.is_some()
    });
    end.unwrap_or(End::TimedOut)
}

/// Whether `condition` came true in time. It is polled often at first, then ever more lazily.
pub(super) fn wait_until(limit: Option<Duration>, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if limit.is_some_and(|limit| start.elapsed() >= limit) {
            return false;
        }
        thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_micros(200), Duration::from_millis(50)),
        );
    }
    true
}
