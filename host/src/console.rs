//! Logs and progress go to standard error, and results to standard output.

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tracing_subscriber::EnvFilter;

/// The bar that log lines must not tear.
static BAR: OnceLock<ProgressBar> = OnceLock::new();
static FORMAT: OnceLock<LogFormat> = OnceLock::new();

/// How log lines look.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    /// Lines for people.
    Text,
    /// One JSON object per line.
    Json,
}

/// The logging flags of every program.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct Logging {
    /// What to log: error, warn, info, debug or trace, or a filter such as cokg_server=debug
    #[arg(long, global = true, env = "COKG_LOG", value_name = "FILTER", value_parser = filter)]
    log: Option<String>,
    /// How to write log lines
    #[arg(long, global = true, value_enum, default_value = "text", value_name = "FORMAT")]
    log_format: LogFormat,
}

struct AboveTheBar;

impl Write for AboveTheBar {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let write = || io::stderr().write_all(line);
        // A closed standard error must not stop a study.
        let _ = BAR.get().map_or_else(write, |bar| bar.suspend(write));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Logging {
    /// Starts logging, by `default_filter` unless the user chose another.
    pub fn start(&self, default_filter: &str) {
        let filter =
            EnvFilter::builder().parse_lossy(self.log.as_deref().unwrap_or(default_filter));
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(|| AboveTheBar);
        match FORMAT.get_or_init(|| self.log_format) {
            LogFormat::Json => logs.json().init(),
            LogFormat::Text if io::stderr().is_terminal() => {
                logs.with_target(false).without_time().init()
            }
            LogFormat::Text => logs.with_target(false).with_ansi(false).init(),
        }
    }
}

/// A progress bar on a terminal, and plain log lines elsewhere.
#[derive(Debug)]
pub struct Progress(Option<ProgressBar>);

impl Progress {
    /// Counts up to `total` of `unit`.
    pub fn start(total: u64, unit: &'static str) -> Self {
        if FORMAT.get() != Some(&LogFormat::Text) || !io::stderr().is_terminal() {
            return Self(None);
        }
        let bar = BAR.get_or_init(ProgressBar::hidden).clone();
        let style = ProgressStyle::with_template("{bar:24} {pos}/{len} {prefix}  {wide_msg}");
        bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        bar.reset();
        bar.set_length(total);
        bar.set_prefix(unit);
        bar.set_draw_target(ProgressDrawTarget::stderr());
        Self(Some(bar))
    }

    /// Shows that `done` are finished.
    pub fn show(&self, done: u64, message: String) {
        match &self.0 {
            Some(bar) => {
                bar.set_position(done);
                bar.set_message(message);
            }
            None => tracing::info!("{message}"),
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = &self.0 {
            bar.finish_and_clear();
        }
    }
}

/// Prints a result and a line break. A reader that has gone away, such as `head`, is no error.
pub fn print(text: impl std::fmt::Display) -> io::Result<()> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

/// Prints the completion script of the program `C`.
pub fn print_completions<C: clap::CommandFactory>(shell: Shell) -> io::Result<()> {
    let (mut command, mut script) = (C::command(), Vec::new());
    let name = command.get_name().to_owned();
    clap_complete::generate(shell, &mut command, name, &mut script);
    print(String::from_utf8_lossy(&script))
}

pub use clap_complete::Shell;

pub(crate) fn report_failure(message: &str) {
    // Not through tracing, whose filter could hide it.
    let line = match FORMAT.get() {
        Some(LogFormat::Json) => {
            serde_json::json!({ "level": "ERROR", "fields": { "message": message } }).to_string()
        }
        _ => format!("error: {message}"),
    };
    let _ = AboveTheBar.write_all((line + "\n").as_bytes());
}

/// A misspelt level would be taken for the name of a module, and silence everything.
fn filter(text: &str) -> Result<String, &'static str> {
    let known = |part: &str| {
        part.contains('=') || part.parse::<tracing::level_filters::LevelFilter>().is_ok()
    };
    let valid = text.split(',').all(known) && EnvFilter::try_new(text).is_ok();
    valid.then(|| text.into()).ok_or("give error, warn, info, debug or trace, or MODULE=LEVEL")
}
