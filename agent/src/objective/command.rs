//! A program as the objective.

use std::io::Write;
use std::process::{self, Child, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use cokg_common::text::nearest;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::output::Tail;
use super::{EvaluationError, Objective, Values};

/// A program that is run once per point, without a shell.
///
/// `{name}` in an argument becomes that parameter's value, and the point also arrives as JSON on
/// standard input. The last non-empty line of standard output is the result.
#[derive(Clone, Debug, clap::Args)]
pub struct Command {
    /// Count an evaluation as failed after this long, such as 90s or 2h [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    /// The objective: {name} becomes a parameter's value, and its last line is the result
    #[arg(last = true, required = true, value_name = "COMMAND")]
    words: Vec<String>,
    #[arg(skip)]
    site: Option<String>,
    #[arg(skip)]
    printing: Printing,
}

/// Whether the command has shown that it prints its result in the right form.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Printing {
    #[default]
    Unknown,
    /// Once, it succeeded and printed a number, but not alone on its last line.
    Doubtful,
    Right,
}

/// Reads `--timeout`.
pub fn parse_timeout(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time =
        seconds.or_else(|| humantime::parse_duration(text).ok()).filter(|time| !time.is_zero());
    time.ok_or("give a time above zero, such as 90s, 10m or 2h".into())
}

impl Command {
    /// The program and its arguments, and how long one evaluation may take.
    pub fn new(words: Vec<String>, timeout: Option<Duration>) -> Self {
        Self { timeout, words, site: None, printing: Printing::Unknown }
    }

    /// The same command, told its site's name in the variable `COKG_SITE`.
    pub fn at_site(&self, site: &str) -> Self {
        Self { site: Some(site.into()), ..self.clone() }
    }

    /// Stops the agent at the second misprinted result, unless one has been right. Every further
    /// evaluation would be wasted too.
    fn check_printing(
        &mut self,
        ended: Result<f64, EvaluationError>,
        misprinted: bool,
    ) -> Result<f64, EvaluationError> {
        const REMEDY: &str = "Make it print the result alone on its last line, as in `0.3`; for a \
                              failed evaluation, make it print `nan` or exit with an error";
        match (ended, self.printing) {
            (Ok(value), _) => {
                self.printing = Printing::Right;
                Ok(value)
            }
            (Err(EvaluationError::Failed(cause)), Printing::Unknown) if misprinted => {
                self.printing = Printing::Doubtful;
                Err(EvaluationError::Failed(format!("{cause}. {REMEDY}")))
            }
            (Err(EvaluationError::Failed(cause)), Printing::Doubtful) if misprinted => {
                Err(EvaluationError::Unusable(format!(
                    "the objective {cause}, for the second time. {REMEDY}"
                )))
            }
            (Err(error), _) => Err(error),
        }
    }

    /// A likely cause of failure: a `{name}` in an argument that is no parameter's.
    fn stray_placeholder(&self, point: &Values) -> Option<String> {
        let is_stray = |name: &&str| {
            name.starts_with(|c: char| c.is_alphabetic() || c == '_')
                && name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c))
                && !point.contains_key(*name)
        };
        // `${name}` belongs to a shell.
        let pieces = self
            .words
            .iter()
            .flat_map(|word| word.split("${"))
            .flat_map(|part| part.split('{').skip(1));
        let name = pieces.filter_map(|piece| Some(piece.split_once('}')?.0)).find(is_stray)?;
        let names: Vec<&str> = point.keys().map(String::as_str).collect();
        Some(format!(
            "The command has `{{{name}}}`, but the study has no parameter `{name}`, so that was \
             passed on as typed; the nearest is `{{{}}}`",
            nearest(name, &names)
        ))
    }

    fn start(&self, point: &Values) -> Result<Child, EvaluationError> {
        let mut words = self.words.iter().map(|word| substitute(word, point));
        let program = words.next().unwrap_or_default();
        let mut command = process::Command::new(&program);
        command.args(words).envs(self.site.iter().map(|site| ("COKG_SITE", site)));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        command.spawn().map_err(|error| {
            let remedy = "check the program after `--`; it is run without a shell";
            EvaluationError::Unusable(format!("cannot run `{program}`: {error}; {remedy}"))
        })
    }

    fn wait(
        &self,
        child: &mut Child,
        stop: &CancellationToken,
    ) -> Result<ExitStatus, EvaluationError> {
        let mut status = Ok(None);
        wait_until(self.timeout, || {
            status = child.try_wait();
            stop.is_cancelled() || !matches!(status, Ok(None))
        });
        if let Ok(Some(status)) = status {
            return Ok(status);
        }
        kill_group(child);
        let _ = child.wait();
        Err(match status {
            Err(error) => EvaluationError::Failed(format!("was lost: {error}")),
            _ if stop.is_cancelled() => EvaluationError::Stopped,
            _ => {
                let limit = humantime::format_duration(self.timeout.unwrap_or_default());
                EvaluationError::Failed(format!("passed its time-out of {limit}"))
            }
        })
    }
}

impl Objective for Command {
    fn evaluate(
        &mut self,
        point: &Values,
        stop: &CancellationToken,
    ) -> Result<f64, EvaluationError> {
        let mut child = self.start(point)?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(mut input), Some(output), Some(errors)) = pipes else {
            return Err(EvaluationError::Unusable("cannot open the command's pipes".into()));
        };
        let json = format!("{}\n", Value::from(point.clone()));
        // On its own thread and unchecked, since a command need not read it.
        thread::spawn(move || input.write_all(json.as_bytes()));
        let (output, errors) = (Tail::follow(output), Tail::follow(errors));
        let status = self.wait(&mut child, stop);

        // Something that the command left running may hold the pipes open.
        let drained = || output.has_ended() && errors.has_ended();
        if !wait_until(Some(Duration::from_secs(1)), drained) {
            kill_group(&mut child);
            wait_until(Some(Duration::from_secs(1)), drained);
        }
        let output = output.text();
        let misprinted = status.as_ref().is_ok_and(ExitStatus::success)
            && last_line(&output).parse::<f64>().is_err()
            && output.contains(|c: char| c.is_ascii_digit());
        let ended = status.and_then(|status| result(status, &output));
        // A service manager signals the command as well as the agent; the point is not at fault.
        if ended.is_err() && stop.is_cancelled() {
            return Err(EvaluationError::Stopped);
        }
        let ended = self.check_printing(ended, misprinted);
        let explain = |mut cause: String| {
            if let Some(hint) =
                self.stray_placeholder(point).filter(|_| self.printing != Printing::Right)
            {
                cause += &format!(". {hint}");
            }
            if !errors.text().is_empty() {
                cause += &format!(". Its standard error:\n{}", errors.text());
            }
            cause
        };
        ended.map_err(|error| match error {
            EvaluationError::Failed(cause) => EvaluationError::Failed(explain(cause)),
            EvaluationError::Unusable(cause) => EvaluationError::Unusable(explain(cause)),
            other => other,
        })
    }
}

fn last_line(output: &str) -> &str {
    let line = output.rsplit(['\n', '\r']).next().unwrap_or_default();
    line.trim().trim_start_matches('\u{feff}')
}

fn result(status: ExitStatus, output: &str) -> Result<f64, EvaluationError> {
    let line = last_line(output);
    let cause = match line.parse::<f64>() {
        _ if !status.success() => format!("ended with {status}"),
        Ok(value) if value.is_finite() => return Ok(value),
        _ if line.is_empty() => "printed nothing".into(),
        _ => {
            let start: String = line.escape_debug().take(80).collect();
            format!("printed `{start}` last, which is not a finite number")
        }
    };
    Err(EvaluationError::Failed(cause))
}

/// Replaces each `{name}` in one pass, so that braces in a value stay as they are.
fn substitute(word: &str, point: &Values) -> String {
    let (mut done, mut rest) = (String::new(), word);
    while let Some((before, after)) = rest.split_once('{') {
        let found = point.iter().find_map(|(name, value)| {
            Some((value, after.strip_prefix(name.as_str())?.strip_prefix('}')?))
        });
        let (text, after) = match found {
            Some((Value::String(text), after)) => (text.clone(), after),
            Some((value, after)) => (value.to_string(), after),
            None => ("{".into(), after),
        };
        done = done + before + &text;
        rest = after;
    }
    done + rest
}

/// Whether `condition` came true in time. It is polled often at first, then ever more lazily.
fn wait_until(limit: Option<Duration>, mut condition: impl FnMut() -> bool) -> bool {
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

fn kill_group(child: &mut Child) {
    #[cfg(unix)]
    {
        use rustix::process::{Pid, Signal, kill_process_group};
        let _ = kill_process_group(Pid::from_child(child), Signal::KILL);
    }
    let _ = child.kill();
}
