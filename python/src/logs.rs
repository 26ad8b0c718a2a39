//! Log lines, kept until Python fetches them for its `logging`.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::{Mutex, Once, PoisonError};

use pyo3::prelude::*;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

/// The oldest lines go beyond this. Python fetches them many times a second.
const MOST_LINES: usize = 10_000;

/// Python's number for the level, the crate that spoke, and the text.
type Line = (u8, String, String);

static LINES: Mutex<VecDeque<Line>> = Mutex::new(VecDeque::new());

struct Queue;

/// One event, which is written in one piece.
struct Entry(Level, String);

impl MakeWriter<'_> for Queue {
    type Writer = Entry;

    fn make_writer(&self) -> Entry {
        Entry(Level::INFO, "cokg".into())
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Entry {
        Entry(*event.level(), event.target().split("::").next().unwrap_or_default().into())
    }
}

impl Write for Entry {
    fn write(&mut self, text: &[u8]) -> std::io::Result<usize> {
        let level = match self.0 {
            Level::ERROR => 40,
            Level::WARN => 30,
            _ => 20,
        };
        let mut lines = LINES.lock().unwrap_or_else(PoisonError::into_inner);
        if lines.len() == MOST_LINES {
            lines.pop_front();
        }
        lines.push_back((level, self.1.clone(), String::from_utf8_lossy(text).trim().into()));
        Ok(text.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Starts keeping lines. It is not done on import, since the programs log for themselves.
pub fn start() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let logs = tracing_subscriber::fmt().with_env_filter("cokg=info").with_writer(Queue);
        let _ =
            logs.without_time().with_level(false).with_target(false).with_ansi(false).try_init();
    });
}

/// The lines since the last call.
#[pyfunction]
pub fn take_logs() -> Vec<Line> {
    LINES.lock().unwrap_or_else(PoisonError::into_inner).drain(..).collect()
}
