//! A program as the objective.

use std::path::Path;
use std::process::{self, ExitStatus};
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use cokg_common::text::nearest;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::output::last_line;
use super::process::{End, EvaluationLock, Limits, Run, run, wait_until};
use super::{EvaluationError, Objective, Values, Wanted};
use crate::Outcome;

/// `EX_TEMPFAIL` of sysexits.h: the evaluation was interrupted, through no fault of its point.
const TRY_AGAIN: i32 = 75;
const DEFAULT_GRACE_SECONDS: u64 = 10;

/// A program that is run once per point, without a shell.
///
/// `{name}` in an argument becomes that parameter's value, and the point also arrives as JSON on
/// standard input. The last non-empty line of standard output is the result. Named outcomes are
/// printed as `name: value` or `name=value` anywhere, or as one JSON object on the last line.
#[derive(Clone, Debug, clap::Args)]
pub struct Command {
    /// Count an evaluation as failed after this long, such as 90s or 2h [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    /// How long an evaluation has to clean up after SIGTERM, before SIGKILL [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = parse_timeout)]
    kill_after: Option<Duration>,
    /// Try the point again, and count no failure, after this exit status as well as after 75; can
    /// be repeated
    #[arg(long, value_name = "STATUS", value_delimiter = ',', value_parser = clap::value_parser!(i32).range(1..))]
    retry_on: Vec<i32>,
    /// The objective: {name} becomes a parameter's value, and its last line is the result. Named
    /// outcomes are printed as `name: value`, `name=value` or JSON
    #[arg(last = true, required = true, value_name = "COMMAND")]
    words: Vec<String>,
    #[arg(skip)]
    site: Option<String>,
    #[arg(skip)]
    printing: Printing,
    #[arg(skip)]
    lock: Option<EvaluationLock>,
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
        Self {
            timeout,
            kill_after: None,
            retry_on: Vec::new(),
            words,
            site: None,
            printing: Printing::Unknown,
            lock: None,
        }
    }

    /// The same command, told its site's name in the variable `COKG_SITE`.
    pub fn at_site(&self, site: &str) -> Self {
        Self { site: Some(site.into()), ..self.clone() }
    }

    /// The same command, which first waits for any evaluation that a killed agent left running for
    /// this state folder. Those are told to end when their agent does.
    pub fn alone_in(self, state: &Path) -> Self {
        Self { lock: Some(EvaluationLock::new(state)), ..self }
    }

    /// Stops the agent at the second misprinted result, unless one has been right. Every further
    /// evaluation would be wasted too.
    fn check_printing(
        &mut self,
        ended: Result<Outcome, EvaluationError>,
        misprinted: bool,
        wanted: &Wanted,
    ) -> Result<Outcome, EvaluationError> {
        let (form, failure) = match wanted.outcomes.first() {
            None => ("the result alone on its last line, as in `0.3`".into(), "nan".into()),
            Some(name) => {
                (format!("each result after its name, as in `{name}: 0.3`"), format!("{name}: nan"))
            }
        };
        let remedy = format!(
            "Make it print {form}; for a failed evaluation, make it print `{failure}` or exit with an error"
        );
        match (ended, self.printing) {
            (Ok(value), _) => {
                self.printing = Printing::Right;
                Ok(value)
            }
            (Err(EvaluationError::Failed(cause)), Printing::Unknown) if misprinted => {
                self.printing = Printing::Doubtful;
                Err(EvaluationError::Failed(format!("{cause}. {remedy}")))
            }
            (Err(EvaluationError::Failed(cause)), Printing::Doubtful) if misprinted => {
                Err(EvaluationError::Unusable(format!(
                    "the objective {cause}, for the second time. {remedy}"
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

    fn run_once(
        &self,
        point: &Values,
        wanted: &Wanted,
        stop: &CancellationToken,
    ) -> Result<Run, EvaluationError> {
        let lock = self.lock.as_ref().and_then(|lock| lock.file(stop));
        if stop.is_cancelled() {
            return Err(EvaluationError::Stopped);
        }
        let arguments = with_inactive(point, wanted);
        let mut words = self.words.iter().map(|word| substitute(word, &arguments));
        let program = words.next().unwrap_or_default();
        let mut command = process::Command::new(&program);
        command.args(words).envs(self.site.iter().map(|site| ("COKG_SITE", site)));
        let grace = self.kill_after.unwrap_or(Duration::from_secs(DEFAULT_GRACE_SECONDS));
        let limits = Limits { timeout: self.timeout, grace, lock, stop };
        let input = format!("{}\n", Value::from(point.clone()));
        run(command, input, &wanted.outcomes, &limits).map_err(|error| {
            let remedy = "check the program after `--`; it is run without a shell";
            EvaluationError::Unusable(format!("cannot run `{program}`: {error}; {remedy}"))
        })
    }

    /// Runs it again, ever less often, for as long as it says that it was interrupted.
    fn run_through(
        &self,
        point: &Values,
        wanted: &Wanted,
        stop: &CancellationToken,
    ) -> Result<Run, EvaluationError> {
        let mut pauses = ExponentialBuilder::new().without_max_times().build();
        loop {
            let run = self.run_once(point, wanted, stop)?;
            let status = if let End::Exited(status) = run.end { status.code() } else { None };
            let is_interrupted = |code: &i32| *code == TRY_AGAIN || self.retry_on.contains(code);
            let Some(code) = status.filter(is_interrupted) else { return Ok(run) };
            let pause = pauses.next().unwrap_or_default();
            let (seconds, errors) = (pause.as_secs(), last_line(&run.errors));
            tracing::warn!(
                "the evaluation was interrupted (exit status {code}), and is tried again in {seconds} s. {errors}"
            );
            wait_until(Some(pause), || stop.is_cancelled());
        }
    }

    fn status(&self, end: End) -> Result<ExitStatus, EvaluationError> {
        Err(match end {
            End::Exited(status) => return Ok(status),
            End::Stopped => EvaluationError::Stopped,
            End::Lost(error) => EvaluationError::Failed(format!("was lost: {error}")),
            End::TimedOut => {
                let limit = humantime::format_duration(self.timeout.unwrap_or_default());
                EvaluationError::Failed(format!("passed its time-out of {limit}"))
            }
            End::NeedsTerminal => EvaluationError::Unusable(
                "the objective tried to use the terminal, as ssh and sudo do to ask for a password, \
                 and an evaluation has none. Make it work unattended, such as with an ssh key and \
                 `-o BatchMode=yes`"
                    .into(),
            ),
        })
    }
}

impl Objective for Command {
    fn evaluate(
        &mut self,
        point: &Values,
        stop: &CancellationToken,
    ) -> Result<f64, EvaluationError> {
        let outcome = self.evaluate_outcomes(point, &Wanted::default(), stop)?;
        Ok(outcome.get(0).unwrap_or(f64::NAN))
    }

    fn evaluate_outcomes(
        &mut self,
        point: &Values,
        wanted: &Wanted,
        stop: &CancellationToken,
    ) -> Result<Outcome, EvaluationError> {
        let Run { end, output, errors, mut named } = self.run_through(point, wanted, stop)?;
        let status = self.status(end);
        // A single outcome may be printed without its name.
        if let [] | [None] = named[..] {
            named = vec![last_line(&output).parse().ok()];
        }
        let misprinted = status.as_ref().is_ok_and(ExitStatus::success)
            && named.iter().all(Option::is_none)
            && output.contains(|c: char| c.is_ascii_digit());
        let ended = status.and_then(|status| result(status, &output, &named, wanted));
        // A service manager signals the command as well as the agent; the point is not at fault.
        if ended.is_err() && stop.is_cancelled() {
            return Err(EvaluationError::Stopped);
        }
        let ended = self.check_printing(ended, misprinted, wanted);
        let explain = |mut cause: String| {
            let hint = self.stray_placeholder(&with_inactive(point, wanted));
            if let Some(hint) = hint.filter(|_| self.printing != Printing::Right) {
                cause += &format!(". {hint}");
            }
            if !errors.is_empty() {
                cause += &format!(". Its standard error:\n{errors}");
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

/// The point, with empty text for each parameter that is not active.
fn with_inactive(point: &Values, wanted: &Wanted) -> Values {
    point
        .clone()
        .into_iter()
        .chain(wanted.inactive.iter().map(|name| (name.clone(), "".into())))
        .collect()
}

fn result(
    status: ExitStatus,
    output: &str,
    values: &[Option<f64>],
    wanted: &Wanted,
) -> Result<Outcome, EvaluationError> {
    let outcome = Outcome::values(values.iter().map(|value| value.unwrap_or(f64::NAN)));
    let start: String = last_line(output).escape_debug().take(80).collect();
    let cause = if !status.success() {
        format!("ended with {status}")
    } else if !outcome.has_failed() {
        return Ok(outcome);
    } else if start.is_empty() {
        "printed nothing".into()
    } else if wanted.outcomes.is_empty() {
        format!("printed `{start}` last, which is not a finite number")
    } else {
        format!(
            "printed no finite number for `{}`, and `{start}` last",
            wanted.outcomes.join("` or `")
        )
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
