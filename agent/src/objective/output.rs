//! Draining a command's output in bounded memory.

use std::io::{ErrorKind, Read};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

/// How much of the end of a stream is kept.
const KEPT: usize = 4096;

/// The end of a stream, read on its own thread.
pub(super) struct Tail {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Tail {
    /// `watch` is shown all of it.
    pub fn follow(
        mut stream: impl Read + Send + 'static,
        mut watch: impl FnMut(&[u8]) + Send + 'static,
    ) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let shared = bytes.clone();
        let reader = thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            loop {
                match stream.read(&mut buffer) {
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Ok(0) | Err(_) => return,
                    Ok(count) => {
                        watch(&buffer[..count]);
                        append(
                            &mut shared.lock().unwrap_or_else(PoisonError::into_inner),
                            &buffer[..count],
                        );
                    }
                }
            }
        });
        Self { bytes, reader }
    }

    pub fn has_ended(&self) -> bool {
        self.reader.is_finished()
    }

    /// What was kept, starting with `…` if something went before.
    pub fn text(&self) -> String {
        text(&self.bytes.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

pub(super) fn text(kept: &[u8]) -> String {
    String::from_utf8_lossy(kept).trim().to_owned()
}

pub(super) fn last_line(output: &str) -> &str {
    let line = output.rsplit(['\n', '\r']).next().unwrap_or_default();
    line.trim().trim_start_matches('\u{feff}')
}

pub(super) fn append(kept: &mut Vec<u8>, new: &[u8]) {
    kept.extend_from_slice(new);
    // No number of blank lines may push the result out.
    let end = kept.trim_ascii_end().len();
    if kept.len() > end + 1 {
        let ends_line = kept[end..].iter().any(|byte| b"\n\r".contains(byte));
        let separator = if ends_line { b'\n' } else { kept[end] };
        kept.truncate(end);
        kept.push(separator);
    }
    // The mark also keeps the end of an overlong line from passing for a number.
    if kept.len() > KEPT {
        kept.splice(..kept.len() - KEPT, "…".bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_result_that_follows_a_padded_progress_line_stands_alone() {
        let mut kept = Vec::new();
        append(&mut kept, b"epoch 9  \r");
        append(&mut kept, b"0.5");
        assert_eq!(last_line(&text(&kept)), "0.5");
    }
}
