//! The site's log of what it sent: one JSON object per line, written before the message leaves.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use cokg_common::wire::v1;
use cokg_host::state::{StateError, file_error, open_private};
use serde::{Deserialize, Serialize};

pub(crate) const FILE: &str = "sent.jsonl";
/// Version 2 added `bench`, and the parts of a report that answer a survey's `pooling`.
/// Version 3 added a report's `evaluated` and `left_out`, and `withdraw`. Earlier versions read as they are.
const VERSION: u32 = 3;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Message {
    Join {},
    Next(v1::NextRequest),
    Report(Box<Exchange>),
    Leave(v1::LeaveRequest),
}

/// A report, with the survey that gives its numbers their meaning.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Exchange {
    pub request: v1::ReportRequest,
    pub answering: v1::Survey,
    /// For each outcome, the positions of the records that the report leaves out. They are not sent. The
    /// audit needs them, because a correction changes what the site would set aside.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub left_out: Vec<Vec<usize>>,
}

#[derive(Serialize, Deserialize)]
struct Line<M> {
    version: u32,
    time: String,
    message: M,
}

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

pub(crate) struct SentLog {
    path: PathBuf,
    /// Polls repeat for as long as a site waits, so a run of equal ones is written once.
    last_poll: Option<v1::NextRequest>,
}

impl SentLog {
    pub fn new(folder: &Path) -> Self {
        Self { path: folder.join(FILE), last_poll: None }
    }

    pub fn write(&mut self, message: &Message) -> Result<(), StateError> {
        let poll = if let Message::Next(request) = message { Some(request.clone()) } else { None };
        if poll.is_some() && poll == self.last_poll {
            return Ok(());
        }
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let line = serde_json::to_string(&Line { version: VERSION, time, message })? + "\n";
        let mut file = open_private(&self.path)?;
        // A crash can leave half a line, for a message that was then never sent.
        let mut last = [b'\n'];
        let _ = file.seek(SeekFrom::End(-1)).and_then(|_| file.read_exact(&mut last));
        let line = if last == [b'\n'] { line } else { format!("\n{line}") };
        file.write_all(line.as_bytes()).map_err(file_error(&self.path))?;
        self.last_poll = poll;
        Ok(())
    }

    /// The reports so far, oldest first. A line torn by a crash was never sent, and is skipped.
    pub fn reports(
        &self,
    ) -> Result<impl Iterator<Item = Result<Exchange, StateError>> + use<>, StateError> {
        let file = self.path.exists().then(|| File::open(&self.path)).transpose();
        let lines = file.map_err(file_error(&self.path))?.map(|file| BufReader::new(file).lines());
        Ok(lines.into_iter().flatten().map_while(Result::ok).filter_map(|line| {
            let version = serde_json::from_str::<Versioned>(&line).ok()?.version;
            if version > VERSION {
                return Some(Err(StateError::Newer(version)));
            }
            match serde_json::from_str::<Line<Message>>(&line).ok()?.message {
                Message::Report(exchange) => Some(Ok(*exchange)),
                _ => None,
            }
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_line_is_refused_and_a_torn_one_skipped() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(FILE), "{\"version\":1,\"ti\n{\"version\":4}\n").unwrap();
        let lines: Vec<_> = SentLog::new(folder.path()).reports().unwrap().collect();
        assert!(matches!(lines[..], [Err(StateError::Newer(4))]));
    }
}
